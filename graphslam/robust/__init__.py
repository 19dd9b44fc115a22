"""Which closures, sightings and position priors are false. docs/robust.md explains the method."""

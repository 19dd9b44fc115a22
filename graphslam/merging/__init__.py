"""Join maps that were made in frames of their own. docs/merging.md explains the method."""

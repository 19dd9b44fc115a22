"""Which factors are false. docs/robust.md explains the method."""

"""Everything that runs: the server, its store and the command line."""

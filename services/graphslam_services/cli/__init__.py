"""The `graphslam` command: one module for each subcommand."""

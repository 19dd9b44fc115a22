"""First estimates, one file for each method."""

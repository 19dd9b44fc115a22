"""Maps on disk: a log of each map's changes, and a checkpoint of its estimate."""

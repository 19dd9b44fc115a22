"""Maps on disk: a log of what robots sent, and the newest estimate of each map."""

"""Planar scans matched to each other: for tracking, for closing loops, and for joining maps."""

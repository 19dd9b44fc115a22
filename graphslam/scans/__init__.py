"""Planar scans matched to each other: to track, to close loops, and to join maps."""

"""Serves the viewer to browsers."""

"""A running estimate of a graph that keeps growing."""

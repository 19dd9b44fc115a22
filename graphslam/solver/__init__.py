"""Nonlinear least squares on any types: gauge, assembly, descent, covariances, marginalising."""

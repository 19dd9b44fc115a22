"""A proof that a pose graph's solution is the global minimum. See docs/certificate.md."""

"""Symmetric block-sparse matrices: ordering, Cholesky factorisation and selected inverse."""

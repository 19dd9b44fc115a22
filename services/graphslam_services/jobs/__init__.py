"""Long work, here or on a Dask cluster. A task gets bytes and returns bytes: no disk is shared."""

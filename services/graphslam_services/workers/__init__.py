"""What runs in worker processes. They read the store themselves, and never write it."""

"""The sensor and motion models that the front ends share."""

"""The AC loop and the studies built on it."""

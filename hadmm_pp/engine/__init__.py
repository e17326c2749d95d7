"""A case, and the AC loop that schedules it."""

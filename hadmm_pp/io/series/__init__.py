"""Time series, from a file's cells to columns that name a net's elements."""

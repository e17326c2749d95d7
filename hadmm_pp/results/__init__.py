"""A schedule's tables, prices and violations, and their files."""

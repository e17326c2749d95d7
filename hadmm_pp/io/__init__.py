"""The grid catalogue, and grid, profile and result files."""

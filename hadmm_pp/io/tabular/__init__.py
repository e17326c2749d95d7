"""Cells, dates and numbers in table files. Nothing here knows of grids."""

"""`sweep` on a Dask cluster."""

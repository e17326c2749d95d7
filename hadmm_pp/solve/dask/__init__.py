"""A Dask cluster, on which the parts of a tree work in step."""

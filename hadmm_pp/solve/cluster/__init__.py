"""Worker processes, here or on a Dask cluster, on which the parts of a tree work in step."""

"""All that concerns Dask: reaching workers, watching them, and sharing work among them."""

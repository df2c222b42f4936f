"""The stages of a screen. Each owns its cache key and knows nothing of Dask."""

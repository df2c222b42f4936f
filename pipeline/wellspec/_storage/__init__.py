"""The Zarr layout and the run's folder."""

"""Solving a batch chunk by chunk, in this process or on the workers of a Dask cluster."""

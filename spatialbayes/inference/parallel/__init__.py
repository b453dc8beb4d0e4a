"""Threads, process pools and dask."""

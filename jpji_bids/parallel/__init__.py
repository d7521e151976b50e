"""Threads, pools, Dask, cores and memory."""

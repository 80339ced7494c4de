"""Dask input, behind the same interface as data in memory."""

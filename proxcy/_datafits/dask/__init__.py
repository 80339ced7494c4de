"""Data fits whose rows Dask holds in blocks."""

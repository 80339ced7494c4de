"""`minimize` and `admm`, on any function objects."""

"""Sparse quadratic programs: an interior method that ends on the active set."""

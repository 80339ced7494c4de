"""Quadratic models with a nonsmooth term: the scaled prox."""

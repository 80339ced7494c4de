"""Estimators: they validate, state the problem and call a solver."""

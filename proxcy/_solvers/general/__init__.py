"""`minimize` and `admm`: the same loops as the estimators use, on any functions."""

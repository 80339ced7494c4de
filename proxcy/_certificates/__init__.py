"""Proofs: of optimality, of infeasibility, and that no optimum exists."""

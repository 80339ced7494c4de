"""What a solver is asked: a smooth data fit plus `Terms`, and the proof that a point solves it."""

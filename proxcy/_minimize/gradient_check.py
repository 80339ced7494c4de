"""Notices a user's gradient that does not belong to the function's values.

Along a short move d, the change in value lies between ``gradient(x)' d`` and ``gradient(x + d)' d``
for any convex function, kinks included, and for any smooth one that does not inflect there. A wrong
gradient misses that bracket by the same amount per unit of length however short the move is, which
round-off and noise in the values do not.
"""

import numpy as np

from proxcy._minimize.problem import Term
from proxcy._numerics.constants import NOISE
from proxcy._typing import Array
from proxcy.functions._base import norm

WRONG_GRADIENT = "the gradient does not match the function's values"
# The lengths of the moves, relative to x. The miss must be the same at all, within `AGREEMENT`.
LENGTHS = (1e-4, 1e-5, 1e-6)
AGREEMENT = 0.25


def gradient_error(term: Term, x: Array) -> float:
    """A lower bound on the norm of the error in the gradient at x; zero if none is evident."""
    value, gradient = term.evaluate(x)
    if gradient is None:
        return 0.0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(x))
    directions = [gradient, signs * (np.abs(x) if x.any() else 1.0), np.where(x == 0, 1.0, x)]
    units = [direction / norm(direction) for direction in directions if direction.any()]
    # A solve that cannot leave the origin has an x too small to set the scale.
    sizes = {norm(x) or 1.0, max(norm(x), 1.0)}
    return max(
        _steady_miss(term, x, value, gradient, size * unit) / size
        for size in sizes
        for unit in units
    )


def _steady_miss(term: Term, x: Array, value: float, gradient: Array, move: Array) -> float:
    """How far the slope along `move` is wrong, if every length agrees on that."""
    misses: list[float] = []
    for length in LENGTHS:
        trial = x + length * move
        new_value, new_gradient = term.evaluate(trial)
        if new_gradient is None:
            return 0.0
        low, high = sorted([gradient @ (trial - x), new_gradient @ (trial - x)])
        change = new_value - value
        miss = change - np.clip(change, low, high)
        if not abs(miss) > 100 * NOISE * abs(value) or new_value == value and length < LENGTHS[0]:
            return 0.0
        misses.append(miss / length)
        if abs(misses[-1] - misses[0]) > AGREEMENT * abs(misses[-1]):
            return 0.0
    return float(abs(misses[-1]))

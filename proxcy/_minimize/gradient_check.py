"""Notices a user's gradient that does not belong to the function's values.

Along a short move d, the change in value lies between ``gradient(x)' d`` and ``gradient(x + d)' d``
for any convex function, kinks included, and for any smooth one that does not inflect there. A wrong
gradient misses that bracket by the same amount per unit of length however short the move is, which
round-off and noise in the values do not.
"""

import math

import numpy as np

from proxcy._minimize.problem import Iterate, Objective, Summand
from proxcy._numerics.constants import NOISE
from proxcy._typing import Array
from proxcy.functions._base import norm

WRONG_GRADIENT = "the gradient does not match the function's values"
# The lengths of the moves, relative to x. The miss must be the same at all, within `AGREEMENT`.
LENGTHS = (1e-4, 1e-5, 1e-6)
AGREEMENT = 0.25
# A miss below this share of the value may be cancellation in the user's function.
VALUE_NOISE = 100 * NOISE
# The same for values that were computed in float32, and how much longer their moves may be.
SINGLE_NOISE, SINGLE_STRETCH = 5e-7, 100
# A run is slow if its last half gave less than this share of its fall, after this many doublings.
SLOW, LEAST_DOUBLINGS = 1e-2, 3
# An error below this share of the largest gradient, as of finite differences, is let pass.
HARMLESS = 1e-4


class Watch:
    """Checks the gradients when a solve ends, and sooner if it is slow."""

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self._largest = 0.0  # of the gradients
        self._levels: list[float] = []  # the best objective at each power of two

    def finds_error(self, problem: Objective, point: Iterate, count: int, final: bool) -> bool:
        self._largest = max(self._largest, norm(point.gradient))
        due = final or self._is_slow(point.objective, count)
        return due and any(self._is_wrong(term, point) for term in (problem.g, problem.h))

    def _is_slow(self, objective: float, count: int) -> bool:
        if count.bit_count() > 1 or not math.isfinite(objective):
            return False
        levels = self._levels
        levels.append(min([objective, *levels[-1:]]))
        whole_fall = levels[0] - levels[-1]
        return len(levels) > LEAST_DOUBLINGS and levels[-2] - levels[-1] <= SLOW * whole_fall

    def _is_wrong(self, term: Summand, point: Iterate) -> bool:
        if not term.users_gradient or term.size != len(point.x):
            return False
        error = gradient_error(term, point.x)
        matters = error * max(norm(point.x), 1.0) > self.tol * abs(point.objective)
        return matters and error > HARMLESS * self._largest


def gradient_error(term: Summand, x: Array) -> float:
    """A lower bound on the norm of the error in the gradient at x; zero if none is evident."""
    value, gradient = term.evaluate(x)
    if gradient is None:
        return 0.0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(x))
    directions = [gradient, signs * (np.abs(x) if x.any() else 1.0), np.where(x == 0, 1.0, x)]
    units = [direction / norm(direction) for direction in directions if direction.any()]
    # A solve that cannot leave the origin has an x too small to set the scale.
    sizes = {norm(x) or 1.0, max(norm(x), 1.0)}
    if _is_single(value):
        sizes |= {SINGLE_STRETCH * size for size in sizes}
    return max(
        _steady_miss(term, x, value, gradient, size * unit) / size
        for size in sizes
        for unit in units
    )


def _is_single(value: float) -> bool:
    """Whether the value has no more digits than a float32."""
    return float(np.float32(mantissa := math.frexp(value)[0])) == mantissa


def _steady_miss(term: Summand, x: Array, value: float, gradient: Array, move: Array) -> float:
    """How far the derivative along `move` is wrong, if every length agrees on that."""
    misses: list[float] = []
    for length in LENGTHS:
        trial = x + length * move
        new_value, new_gradient = term.evaluate(trial)
        if new_gradient is None:
            return 0.0
        low, high = sorted([gradient @ (trial - x), new_gradient @ (trial - x)])
        change = new_value - value
        miss = change - np.clip(change, low, high)
        unresolved = new_value == value and length < LENGTHS[0]
        noise = SINGLE_NOISE if _is_single(value) and _is_single(new_value) else VALUE_NOISE
        if unresolved or not abs(miss) > noise * abs(value):
            return 0.0
        misses.append(miss / length)
        if abs(misses[-1] - misses[0]) > AGREEMENT * abs(misses[-1]):
            return 0.0
    return float(abs(misses[-1]))

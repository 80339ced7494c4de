"""Tests a small residual by looking far along the directions in which the iterates are slow."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from proxcy._minimize.problem import Iterate, Objective
from proxcy._numerics.constants import NOISE
from proxcy._typing import Array
from proxcy.functions._base import norm

# Iterates that tend to zero are measured against this share of their largest size.
PEAK_SHARE = 1e-3
# An entry of the residual lags if it is still above this share of its peak.
LAGGING = 1e-2
# The multiples of a ray that are tried. They span units that differ by sixty orders of magnitude.
LENGTHS = 8.0 ** np.arange(70)
# Past this point or step a function or its prox may overflow.
FARTHEST, LONGEST_STEP = 1e120, 1e250
# The most, relative to the gradient's magnitude, that a residual may be and pass for round-off.
MOST_ROUND_OFF = 1e6 * NOISE
# Keeps an entry in which the function is linear from taking an infinite share of a ray.
LEAST_RESPONSE = 1e-30


class Search:
    def __init__(self, size: int, tol: float) -> None:
        self.tol = tol
        self._peaks = np.zeros(size)  # of each entry of x
        self._residual_peaks = np.zeros(size)
        self._marks: list[Array] = []  # x at the last two powers of two

    def record(self, point: Iterate, count: int) -> None:
        residual = point.gradient + point.subgradient
        np.maximum(self._peaks, np.abs(point.x), out=self._peaks)
        np.maximum(self._residual_peaks, np.abs(residual), out=self._residual_peaks)
        if count.bit_count() <= 1:
            self._marks = [*self._marks[-1:], point.x]

    def radius(self, x: Array) -> float:
        return max(norm(x), PEAK_SHARE * norm(self._peaks))

    def upholds(
        self, problem: Objective, point: Iterate, promise: Callable[[], float] | None, trusted: bool
    ) -> bool:
        """Whether the search finds no point that is better than this one by tol.

        Unless the residual is `trusted` to be small, it must also pass for round-off.
        """
        x, step, residual = point.x, point.step, point.gradient + point.subgradient
        sizes = np.maximum(np.abs(x), PEAK_SHARE * self._peaks)
        magnitudes = np.abs(point.gradient)
        if (response := problem.response(x, point.gradient, sizes)) is None:
            magnitudes += np.abs(point.subgradient) + NOISE * sizes / step
        else:
            magnitudes += response
            # A step that backtracking has crushed makes any residual look like round-off.
            if not trusted and norm(residual) > MOST_ROUND_OFF * norm(magnitudes):
                return False
        round_off = NOISE * (abs(point.objective) + sizes @ magnitudes)
        margin = max(self.tol * abs(point.objective), round_off)
        if promise is not None and promise() > margin:
            return False
        if not math.isfinite(level := problem(x)):
            return True

        def falls(path: Iterable[tuple[Array, float]]) -> bool:
            """Whether the objective falls by `margin` before it rises, at the proxes on a path."""
            for trial, prox_step in path:
                if not (norm(trial) < FARTHEST and prox_step < LONGEST_STEP):
                    break
                change = problem(problem.h.prox(trial, prox_step)) - level
                if not abs(change) <= margin:
                    return change < 0
            return False

        if falls((x - longer * point.gradient, longer) for longer in step * LENGTHS):
            return False
        # The prox maps `base` back to x, and bends each ray along the structure of h.
        base = x + step * point.subgradient
        rays = self._rays(point, residual, response)
        return not any(falls((base + length * ray, step) for length in LENGTHS) for ray in rays)

    def _rays(self, point: Iterate, residual: Array, response: Array | None) -> list[Array]:
        """Downhill, uphill (for a gradient of the wrong sign), what lags, and the recent travel."""
        lagging = np.where(np.abs(residual) > LAGGING * self._residual_peaks, residual, 0)
        rays = [point.step * ray for ray in (-residual, residual, -lagging)]
        rays.append(point.x - self._marks[0])
        if response is not None and response.any():
            # The response of an entry grows with its unit, so this is steepest descent in no units.
            ray = -residual / np.maximum(response / response.max(), LEAST_RESPONSE) ** 2
            rays.append(ray * (point.step * norm(residual) / (norm(ray) or 1)))
        return [ray for ray in rays if ray.any()]

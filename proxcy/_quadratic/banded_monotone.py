"""A banded quadratic over the z that never decrease, for when splitting is slow.

Douglas-Rachford needs about sqrt(cond(H)) steps, thousands on a stiff H. An interior method on the
rises ``diff(z)`` is indifferent to stiffness, and suggests which neighbours are tied. Pooling
those keeps H banded, so the minimum with a given set of ties costs O(n b^2).
"""

import numpy as np

from proxcy._kernels import banded
from proxcy._numerics.threads import check_cancelled
from proxcy._quadratic.banded_box import BoxProblem
from proxcy._quadratic.interior import CentralPath, dot
from proxcy._typing import Array

MAX_INTERIOR_STEPS = 80  # Several times the usual count.
TIES_SHOWN = 1e-11  # At this relative gap the path shows nearly all the ties.
MAX_EXCHANGES = 20  # A few mend the rest, unless they cycle.


def guess_increasing(band: Array, x: Array, g: Array) -> Array:
    """The minimiser of ``g'(z - x) + (z - x)'H(z - x) / 2``, usually to round-off. Not proved."""
    system = _Rises(band, x, g)
    path = CentralPath(system, *system.start())
    for gap in path.follow(MAX_INTERIOR_STEPS):
        check_cancelled()
        move = system.z - x
        objective = abs(dot(move, g)) + abs(dot(move, system.downhill + g))
        if gap <= TIES_SHOWN * objective:
            break
    z = system.z
    tied = path.binding()[0]
    for _ in range(MAX_EXCHANGES):
        z = _pooled_minimum(band, x, g, z, tied)
        multipliers = np.cumsum(banded.descent(band, x, g, z, np.empty(len(x))))
        # The last sum would be zero but for round-off, so it measures that.
        wrong = np.where(tied, multipliers[:-1] < -2 * abs(multipliers[-1]), np.diff(z) < 0)
        if not wrong.any():
            break
        tied = tied ^ wrong
    return z


def _pooled_minimum(band: Array, x: Array, g: Array, z: Array, tied: Array) -> Array:
    pools = np.append(0, np.cumsum(~tied))
    count = pools[-1] + 1
    pooled = np.zeros(len(band) * count)
    for k, row in enumerate(band):
        left = pools[: len(x) - k]
        apart = pools[k:] - left
        entries = row[: len(left)] * np.where((apart == 0) & (k > 0), 2, 1)
        pooled += np.bincount(apart * count + left, entries, len(pooled))
    levels = np.bincount(pools, z) / np.bincount(pools)
    problem = BoxProblem(pooled.reshape(-1, count)[:count], levels, None, 0.0, -np.inf, np.inf)
    if problem.factor(np.zeros(count)):
        for _ in range(3):  # The later steps are iterative refinement.
            rhs = np.bincount(pools, banded.descent(band, x, g, levels[pools], np.empty(len(x))))
            levels += banded.solve(problem.factors, rhs, rhs)
    return levels[pools]


class _Rises:
    """The quadratic as a function of ``diff(z)``, with the level of z minimised out."""

    def __init__(self, band: Array, x: Array, g: Array) -> None:
        self.band, self.x, self.g = band, x, g
        self.barrier = BoxProblem(band.copy(), x, g, 0.0, -np.inf, np.inf)
        self.downhill, self.step = np.empty(len(x)), np.empty(len(x))

    def start(self) -> tuple[Array, Array]:
        """A ramp as steep as x's own changes, with multipliers to match its gradient."""
        x, n = self.x, len(self.x)
        rise = np.abs(np.diff(x - self.g / self.band[0])).mean()
        self.z = x.mean() + rise * (np.arange(n) - (n - 1) / 2)
        downhill = banded.descent(self.band, x, self.g, self.z, self.downhill)
        slack = np.repeat([[rise], [np.inf]], n - 1, axis=1)
        return slack, rise * np.abs(np.cumsum(downhill)).max() / slack

    def factor(self, curvature: Array) -> bool:
        banded.descent(self.band, self.x, self.g, self.z, self.downhill)
        self.barrier.band[1, :-1] = self.band[1, :-1] - curvature
        self.barrier.band[0] = self.band[0] + np.convolve(curvature, [1, 1])
        return self.barrier.factor(np.zeros(len(self.x)))

    def direction(self, correction: Array | None) -> Array:
        rhs = self.downhill
        if correction is not None:
            rhs = rhs - np.diff(correction, prepend=0, append=0)
        return np.diff(banded.solve(self.barrier.factors, rhs, self.step))

    def advance(self, length: float) -> None:
        self.z += length * self.step

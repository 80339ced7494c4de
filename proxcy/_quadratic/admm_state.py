"""ADMM's iterates, and the adaptation of its penalty."""

import math

import numpy as np

from proxcy._kernels import admm_loop
from proxcy._kernels.first_order_oracles import Prox
from proxcy._kernels.projections import norm
from proxcy._numerics.constants import TINY
from proxcy._typing import Array

# Over-relaxation by 1.5 to 1.8 is usually the fastest, and costs nothing.
RELAXATION = 1.6
# A new penalty costs a factorisation, so it moves by at least the first factor. The travel that it
# rests on is a rough guide, so it moves by at most the second.
LEAST_MOVE, MOST_MOVE = 5.0, 100.0
# The iterations between adaptations: this many, and one more for each this many so far.
INTERVAL = 10
# Travel below this share of the iterates is round-off.
LEAST_TRAVEL = 1e-13
# After this many iterations the plain method is judged to need help.
SLOW = 150
# How far an entry's weight may stray from its first, before the x-step loses half its digits.
MOST_SPREAD = 1e8
# A sum of squares below this may have lost terms to underflow.
LEAST_SQUARE = 1e-280


def weighted_norm(v: Array, image: Array) -> float:
    """The root of ``v' image``, for an image under a definite matrix, even if that underflows."""
    if LEAST_SQUARE < (square := float(np.vdot(v, image))) < math.inf:
        return math.sqrt(square)
    first, second = norm(v) or 1.0, norm(image) or 1.0
    if not max(first, second) < math.inf:
        return math.inf
    cosine = max(float(np.vdot(v / first, image / second)), 0.0)
    return math.sqrt(cosine) * math.sqrt(first) * math.sqrt(second)


class AdmmState:
    """Entry i has the penalty ``rho * metric[i]``, and the multiplier ``u[i]`` times that.

    rho stays within `limits`. With `reweigh` the metric adapts too, in place.
    """

    def __init__(
        self,
        z: Array,
        u: Array,
        metric: Array,
        rho: float,
        limits: tuple[float, float],
        reweigh: bool = False,
        relaxation: float = RELAXATION,
    ) -> None:
        self.x, self.z, self.u, self.target = z.copy(), z.copy(), u.copy(), z.copy()
        self.metric, self.rho, self.limits, self.relaxation = metric, rho, limits, relaxation
        self.count = 0
        self.until_adaptation = INTERVAL
        self._before = z.copy(), u.copy()
        self._spread = np.ones(len(z)) if reweigh else None

    @property
    def primal(self) -> float:
        return self.norm(self.x - self.z)

    @property
    def dual(self) -> float:
        """How far the multipliers of the two steps disagree, in the units of u."""
        return self.norm(self.target - self.x + self.u)

    def norm(self, v: Array) -> float:
        return weighted_norm(v, self.metric * v)

    def run(self, first: Prox, second: Prox, count: int) -> int:
        """Iterate `count` times, or until `adapt` is due. Says how often."""
        count = min(count, self.until_adaptation)
        admm_loop.iterate(
            first, second, self.rho, self.relaxation, count, self.x, self.z, self.u, self.target
        )
        self.count += count
        self.until_adaptation -= count
        return count

    def adapt(self) -> bool:
        """Move the penalty to where z and u travel equally far. Returns whether it has changed.

        The checks come by count and ever more seldom, so ever longer runs have a fixed penalty.
        """
        if self.until_adaptation > 0:
            return False
        z_travel, u_travel = np.abs(self.z - self._before[0]), np.abs(self.u - self._before[1])
        primal, dual = self.norm(z_travel), self.norm(u_travel)
        moved = False
        if max(primal, dual) > LEAST_TRAVEL * (self.norm(self.z) + self.norm(self.u)):
            ratio = min(max(dual / max(primal, TINY), 1 / MOST_MOVE), MOST_MOVE)
            rho = min(max(self.rho * ratio, self.limits[0]), self.limits[1])
            if self._spread is not None and self.count >= SLOW:
                moved = self._reweigh(self._spread, z_travel, u_travel)
            if not 1 / LEAST_MOVE < rho / self.rho < LEAST_MOVE:
                moved = True
                self.u *= self.rho / rho
                self.rho = rho
        self._before = self.z.copy(), self.u.copy()
        self.until_adaptation = INTERVAL + self.count // INTERVAL
        return moved

    def _reweigh(self, spread: Array, z_travel: Array, u_travel: Array) -> bool:
        """Stiffen the entries that have stayed at a bound or kink, and loosen those that move."""
        factors = np.where(u_travel > LEAST_MOVE**2 * z_travel, LEAST_MOVE, 1.0)
        factors[z_travel > LEAST_MOVE**2 * u_travel] = 1 / LEAST_MOVE
        factors[np.abs(np.log(spread * factors)) > np.log(MOST_SPREAD)] = 1
        spread *= factors
        self.metric *= factors
        self.u /= factors
        return bool((factors != 1).any())

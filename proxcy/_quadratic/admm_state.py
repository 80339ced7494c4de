"""ADMM's iterates, and the adaptation of its penalty."""

import numpy as np

from proxcy._kernels import admm_loop
from proxcy._kernels.first_order_oracles import Prox
from proxcy._typing import Array

RELAXATION = 1.6
# A new penalty costs a factorisation, so smaller moves than this are not made.
LEAST_MOVE = 5.0
# After this many iterations the plain method is judged to need help.
SLOW = 150
MOST_SPREAD = 1e8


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
        self.count, self._due, self._before = 0, 10, (z.copy(), u.copy())
        self._spread = np.ones(len(z)) if reweigh else None

    @property
    def primal(self) -> float:
        return self.norm(self.x - self.z)

    @property
    def dual(self) -> float:
        """How far the multipliers of the two steps disagree, in the units of u."""
        return self.norm(self.target - self.x + self.u)

    def norm(self, v: Array) -> float:
        return float(np.sqrt((self.metric * v) @ v))

    def run(self, first: Prox, second: Prox, count: int) -> int:
        """Iterate `count` times, or until `adapt` is due. Says how often."""
        count = min(count, self._due - self.count)
        admm_loop.iterate(
            first, second, self.rho, self.relaxation, count, self.x, self.z, self.u, self.target
        )
        self.count += count
        return count

    def adapt(self) -> bool:
        """Move the penalty to where z and u travel equally far. Returns whether it has changed.

        The checks come by count and ever more seldom, so ever longer runs have a fixed penalty.
        """
        if self.count < self._due:
            return False
        z_travel, u_travel = np.abs(self.z - self._before[0]), np.abs(self.u - self._before[1])
        primal, dual, moved = self.norm(z_travel), self.norm(u_travel), False
        if max(primal, dual) > 1e-13 * (self.norm(self.z) + self.norm(self.u)):
            ratio = min(max(dual / max(primal, 1e-300), 1e-2), 1e2)
            rho = min(max(self.rho * ratio, self.limits[0]), self.limits[1])
            if self._spread is not None and self.count >= SLOW:
                moved = self._reweigh(self._spread, z_travel, u_travel)
            if not 1 / LEAST_MOVE < rho / self.rho < LEAST_MOVE:
                moved = True
                self.u *= self.rho / rho
                self.rho = rho
        self._before = self.z.copy(), self.u.copy()
        self._due = self.count + 10 + self.count // 10
        return moved

    def _reweigh(self, spread: Array, z_travel: Array, u_travel: Array) -> bool:
        """Stiffen the entries that have stayed at a bound or kink, and loosen those that move."""
        factors = np.where(u_travel > 25 * z_travel, LEAST_MOVE, 1.0)
        factors[z_travel > 25 * u_travel] = 1 / LEAST_MOVE
        factors[np.abs(np.log(spread * factors)) > np.log(MOST_SPREAD)] = 1
        spread *= factors
        self.metric *= factors
        self.u /= factors
        return bool((factors != 1).any())

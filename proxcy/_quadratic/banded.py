"""The scaled prox in a banded metric: a box problem, inside a search for one multiplier.

A sum constraint's multiplier shifts the gradient, an L1 ball's adds to the L1 weights and an L2
ball's to the diagonal. The constraint's value falls as the multiplier rises, and its derivative
costs one more solve with the factors at hand, so Newton's method in a bracket finds the root.
"""

from dataclasses import replace

import numpy as np

from proxcy._kernels import banded, projections
from proxcy._numerics.constants import EPS
from proxcy._numerics.roots import RESOLUTION, Bracket
from proxcy._quadratic.banded_box import BoxProblem
from proxcy._quadratic.interior import dot
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# Newton's method needs a few trials. After NEWTON_TRIALS every other one bisects, and MAX_TRIALS
# lets those close the bracket.
NEWTON_TRIALS, MAX_TRIALS = 15, 200
GROWTH = 4  # Steps that achieve nothing lengthen by this factor, until the face changes.
NEAR_SPHERE = 1e-6  # Within this share of the radius, Newton's step is as good as exact.
STATIONARY = 1e-11  # The most that a diagonal prox step may move an answer, relative to its size.
LANDED = 1e-13  # The round-off in the constraint's value, relative to the terms summed in it.


def solve_banded(
    terms: Terms, band: Array, x: Array, g: Array | None, start: Array | None
) -> tuple[Array, bool]:
    """Minimise ``terms(z) + g'(z - x) + (z - x)'H(z - x) / 2`` for a positive definite H."""
    warm = start is not None
    if start is None:
        start = x
    if terms.constraint or np.any(terms.l2):
        # Centred near the answer, a far-off x costs one rounding rather than one at each step.
        centre = terms.diagonal_prox(x, band[0])[0]
        g = terms.l2 * centre - banded.descent(band, x, g, centre, np.empty(len(x)))
        x, start = centre, start if warm else centre
        band = band.copy()
        band[0] += terms.l2
    problem = BoxProblem(band, x, g, terms.l1, terms.lower, terms.upper)
    if terms.constraint is None:
        solved = problem.solve(start)
        return problem.z + 0.0, solved
    return _Search(replace(terms, l2=0.0), problem).run(start, warm)


class _Search:
    """Finds the multiplier at which the constraint's excess over its level is zero."""

    def __init__(self, terms: Terms, problem: BoxProblem) -> None:
        self.terms, self.problem = terms, problem
        self.diagonal, self.g = problem.band[0].copy(), problem.g
        self.sphere = terms.constraint == "l2_radius"
        self.bracket: Bracket[tuple[Array, float]] = Bracket()
        self.growth = 1.0
        # The face and the excess that the last step left, if that step was Newton's.
        self.previous: tuple[Array, float] | None = None

    def set_multiplier(self, multiplier: float) -> None:
        problem = self.problem
        assert self.g is not None
        if self.terms.constraint == "total":
            problem.g = self.g + multiplier
        elif self.terms.constraint == "l1_radius":
            problem.l1 = self.terms.l1 + multiplier
        else:
            problem.band[0] = self.diagonal + multiplier
            problem.g = self.g + multiplier * problem.x

    def normal(self, z: Array) -> Array:
        """The constraint's gradient, whose product with z is the constraint's value."""
        if self.terms.constraint == "total":
            return np.ones(len(z))
        if self.terms.constraint == "l1_radius":
            return np.sign(z)
        return z / (projections.norm(z) or 1.0)

    def excess(self, normal: Array, z: Array) -> tuple[float, float]:
        """How far the constraint's value is above its level, and the size of what is summed."""
        parts = normal * z
        return float(parts.sum()) - self.terms.level, float(np.abs(parts).sum())

    def estimate(self, z: Array) -> tuple[Array, float]:
        """The solution and multiplier if H were its diagonal from z onwards."""
        self.set_multiplier(0.0)
        target = z + self.problem.downhill(z) / self.diagonal
        return self.terms.diagonal_prox(target, self.diagonal)

    def optimal(self, z: Array) -> bool:
        assert self.g is not None
        root = np.sqrt(self.diagonal)
        sizes = root * (np.abs(z) + np.abs(self.problem.x)) + np.abs(self.g) / root
        return bool(np.max(root * np.abs(self.estimate(z)[0] - z)) <= STATIONARY * sizes.max())

    def run(self, start: Array, warm: bool) -> tuple[Array, bool]:
        problem, bracket = self.problem, self.bracket
        least = -np.inf if self.terms.constraint == "total" else 0.0
        multiplier = self.estimate(start)[1] if warm else 0.0
        z = start
        for trial in range(MAX_TRIALS):
            self.set_multiplier(multiplier)
            solved = problem.solve(z)
            normal = self.normal(problem.z)
            excess, magnitude = self.excess(normal, problem.z)
            if excess <= 0 and multiplier == least:
                return problem.z + 0.0, solved
            z = problem.z.copy()
            bracket.narrow(multiplier, (z, excess), too_low=excess > 0)
            # As the multiplier rises, z falls along `drift` and the excess at `rate`.
            drift = banded.solve(problem.factors, normal, np.empty(len(z)))
            rate = dot(normal, drift)
            stalled = self.stalled(excess)
            magnitude = max(magnitude, rate * abs(multiplier))
            if bracket.closed() or self.is_round_off(excess, magnitude, stalled):
                moved = z - drift * (excess / rate) if rate > 0 else z
                if self.optimal(landed := self.land(moved, problem.side == 0)):
                    return landed, solved
                if bracket.closed():
                    break
            multiplier = max(multiplier + self.step(multiplier, excess, rate, stalled), least)
            bisection_due = trial > NEWTON_TRIALS and trial % 2 == 1
            if bracket.bounded() and (bisection_due or multiplier not in bracket):
                multiplier = bracket.low / 2 + bracket.high / 2
                self.previous = None
            elif multiplier not in bracket:
                break
        return self.interpolate(z)

    def stalled(self, excess: float) -> bool:
        """Whether Newton's step stayed on its face, and yet did not halve the excess."""
        if self.previous is None:
            return False
        face, before = self.previous
        return abs(excess) > abs(before) / 2 and np.array_equal(self.problem.face(), face)

    def is_round_off(self, excess: float, magnitude: float, stalled: bool) -> bool:
        """Where Newton's step is exact on a face, an excess that survives it is round-off too."""
        exact = not self.sphere or abs(excess) < NEAR_SPHERE * self.terms.level
        return abs(excess) <= RESOLUTION * magnitude or (stalled and exact)

    def step(self, multiplier: float, excess: float, rate: float, stalled: bool) -> float:
        """Newton's step, or the diagonal's estimate where the face gives no derivative."""
        if rate > 0:
            # For the sphere, the step on 1 / norm(z), which is nearly linear.
            step = excess / rate / (self.terms.level if self.sphere else 1)
            self.growth = GROWTH * self.growth if stalled else 1
            self.previous = self.problem.face(), excess
        else:
            step = self.growth * (self.estimate(self.problem.z)[1] - multiplier)
            self.growth *= GROWTH
            self.previous = None
        return np.copysign(max(abs(step), self.growth * EPS * abs(multiplier)), excess)

    def interpolate(self, z: Array) -> tuple[Array, bool]:
        """A nearly singular H lets z leap between neighbouring multipliers. Both ends of the
        bracket then minimise the same Lagrangian, and so do the points between them.
        """
        if self.bracket.at_low and self.bracket.at_high:
            (above, over), (below, under) = self.bracket.at_low, self.bracket.at_high
            z = above + over / (over - under) * (below - above)
        landed = self.land(z, (z == 0) | (z == self.problem.lower) | (z == self.problem.upper))
        return landed, self.optimal(landed)

    def land(self, z: Array, held: Array) -> Array:
        """Remove what round-off has left of the excess, moving only free entries if they can."""
        terms = replace(self.terms, l1=0.0)
        lower, upper = np.where(held, z, terms.lower), np.where(held, z, terms.upper)
        for candidate in (replace(terms, lower=lower, upper=upper), terms):
            landed = candidate.diagonal_prox(z, self.diagonal)[0]
            excess, magnitude = self.excess(self.normal(landed), landed)
            if abs(excess) <= LANDED * magnitude:
                break
        return landed + 0.0

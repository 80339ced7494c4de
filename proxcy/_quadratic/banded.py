"""The scaled prox in a banded metric: a box problem, inside a search for one multiplier.

A sum constraint's multiplier shifts the gradient, an L1 ball's adds to the L1 weights and an L2
ball's to the diagonal. The constraint's value falls as the multiplier rises, and its derivative
costs one more solve with the factors at hand, so Newton's method in a bracket finds the root.
"""

from dataclasses import replace

import numpy as np

from proxcy._kernels import banded, projections
from proxcy._numerics.constants import EPS
from proxcy._quadratic.banded_box import BoxProblem
from proxcy._quadratic.interior import dot
from proxcy._terms.terms import Terms
from proxcy._typing import Array

NO_FACE: Array = np.empty(0)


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
        band, x, start = band.copy(), centre, start if warm else centre
        band[0] += terms.l2
    problem = BoxProblem(band, x, g, terms.l1, terms.lower, terms.upper)
    if terms.constraint is None:
        solved = problem.solve(start)
        return problem.z + 0.0, solved
    return _Search(replace(terms, l2=0.0), problem).run(start, warm)


class _Search:
    def __init__(self, terms: Terms, problem: BoxProblem) -> None:
        self.terms, self.problem = terms, problem
        self.diagonal, self.g = problem.band[0].copy(), problem.g

    def price(self, multiplier: float) -> None:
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
        self.price(0.0)
        target = z + self.problem.downhill(z) / self.diagonal
        return self.terms.diagonal_prox(target, self.diagonal)

    def optimal(self, z: Array) -> bool:
        assert self.g is not None
        root = np.sqrt(self.diagonal)
        sizes = root * (np.abs(z) + np.abs(self.problem.x)) + np.abs(self.g) / root
        return bool(np.max(root * np.abs(self.estimate(z)[0] - z)) <= 1e-11 * sizes.max())

    def run(self, start: Array, warm: bool) -> tuple[Array, bool]:
        problem, level = self.problem, self.terms.level
        ball, sphere = self.terms.constraint != "total", self.terms.constraint == "l2_radius"
        least = 0.0 if ball else -np.inf
        low, high = -np.inf, np.inf
        multiplier = self.estimate(start)[1] if warm else 0.0
        ends: dict[bool, tuple[Array, float]] = {}
        last_face, last_excess, growth = NO_FACE, np.inf, 1.0
        for trial in range(200):
            self.price(multiplier)
            solved, z = problem.solve(start), problem.z
            normal = self.normal(z)
            excess, mass = self.excess(normal, z)
            if excess <= 0 and multiplier == least:
                return z + 0.0, solved
            drift = banded.solve(problem.factors, normal, np.empty(len(z)))
            rate = dot(normal, drift)
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            start = z.copy()
            ends[excess > 0] = start, excess
            # Newton's step is exact on a face, so an excess that survives it there is round-off.
            stalled = abs(excess) > last_excess / 2 and np.array_equal(problem.face(), last_face)
            unresolved = abs(excess) <= 4 * EPS * max(mass, rate * abs(multiplier))
            closed = high - low <= 4 * EPS * abs(multiplier)
            if unresolved or closed or (stalled and (not sphere or abs(excess) < 1e-6 * level)):
                landed = self.land(
                    z - drift * (excess / rate) if rate > 0 else z, problem.side == 0
                )
                if self.optimal(landed):
                    return landed, solved
                if closed:
                    break
            if rate > 0:
                # For the sphere, the step on 1 / norm(z), which is nearly linear.
                step, growth = (
                    excess / rate / (level if sphere else 1),
                    4 * growth if stalled else 1,
                )
            else:
                step, growth = growth * (self.estimate(z)[1] - multiplier), 4 * growth
            step = np.copysign(max(abs(step), growth * EPS * abs(multiplier)), excess)
            multiplier = max(multiplier + step, least)
            last_face, last_excess = problem.face() if rate > 0 else NO_FACE, abs(excess)
            if not low < multiplier < high or (trial > 15 and trial % 2 and high - low < np.inf):
                if high - low == np.inf:
                    break
                multiplier, last_face = low / 2 + high / 2, NO_FACE
        if len(ends) == 2:
            # A nearly singular H lets z leap between neighbouring multipliers. Both ends then
            # minimise the same Lagrangian, and so do the points between them.
            (above, over), (below, under) = ends[True], ends[False]
            z = above + over / (over - under) * (below - above)
        landed = self.land(z, (z == 0) | (z == problem.lower) | (z == problem.upper))
        return landed, self.optimal(landed)

    def land(self, z: Array, held: Array) -> Array:
        """Remove what round-off has left of the excess, moving only free entries if they can."""
        terms = replace(self.terms, l1=0.0)
        lower, upper = np.where(held, z, terms.lower), np.where(held, z, terms.upper)
        for candidate in (replace(terms, lower=lower, upper=upper), terms):
            landed = candidate.diagonal_prox(z, self.diagonal)[0]
            excess, mass = self.excess(self.normal(landed), landed)
            if abs(excess) <= 1e-13 * mass:
                break
        return landed + 0.0

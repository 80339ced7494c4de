"""L1 + box on a banded quadratic: ``min g'(z - x) + (z - x)'H(z - x) / 2 + l1'|z|`` in a box.

A principal submatrix of a banded matrix is banded, so the minimum on a face costs O(n b^2). Three
methods look for the right face, each taking over where the last gives up:

1. Exchanging all wrong entries at once (Hintermueller, Ito and Kunisch, 2002) needs a few steps
   from a warm start or on a well-conditioned H, but can crawl or cycle on a stiff one.
2. An interior method is indifferent to stiffness, and hands its guess back to the exchanges.
3. A feasible active-set descent lowers the objective at every step, so it cannot cycle.
"""

import itertools
from typing import TypeAlias

import numpy as np

from proxcy._kernels import banded
from proxcy._numerics.constants import EPS
from proxcy._quadratic.interior import CentralPath, dot
from proxcy._terms.terms import signed_interval
from proxcy._typing import Array

Values: TypeAlias = Array | float

DAMPINGS = 1e-15, 1e-13, 1e-11  # Shares of the diagonal that restore a pivot lost to round-off.
# Exchanges beat the interior method while each leaves this share of the wrong entries. The last
# few dozen go slowly but cheaply, hence the allowance.
CONTRACTION, SPARE_ENTRIES = 0.6, 30
MAX_INTERIOR_STEPS = 100  # Several times the usual count.
# The path usually shows the face at FIRST_TRY times its first gap. If not, it is tried again each
# time the gap falls RETRY-fold, down to LAST_TRY, where only round-off is left.
FIRST_TRY, RETRY, LAST_TRY = 1e-7, 300, 1e-18
STEPS_PER_ENTRY, SPARE_STEPS = 10, 1000  # The descent is finite, so these only guard against NaN.
# A projected step must earn this share of its linear decrease. Otherwise it is quartered, down to
# SHORTEST, below which the plain step to the first bound is as good.
SUFFICIENT_DECREASE, SHORTEST = 0.01, 1e-6


class BoxProblem:
    """The problem and its current face. `side` is 0 where z is held, else the sign of its piece.

    `extra` is added to H's diagonal in the factors, and is inf where z is held.
    """

    def __init__(
        self, band: Array, x: Array, g: Array | None, l1: Values, lower: Values, upper: Values
    ) -> None:
        self.band, self.x, self.g = band, x, g
        self.l1, self.lower, self.upper = l1, lower, upper
        self.z, self.side, self.extra, self.work = (np.empty(len(x)) for _ in range(4))
        self.factors = np.empty((len(x) + len(band) - 1, len(band)))
        self.tolerance = 0.0

    def solve(self, start: Array) -> bool:
        """Leave the minimiser in `z` and factor its face; False if stopped short."""
        self.penalised = bool(np.any(self.l1))
        self.enter(start)
        return self.exchange() or self.follow_path() or self.descend()

    def downhill(self, z: Array) -> Array:
        """Minus the gradient of the quadratic, in scratch memory."""
        return banded.descent(self.band, self.x, self.g, z, self.work)

    def factor(self, extra: Array) -> bool:
        return banded.factor(self.band, extra, self.factors) or any(
            banded.factor(self.band, extra + damping * self.band[0], self.factors)
            for damping in DAMPINGS
        )

    def enter(self, point: Array) -> None:
        """Move to the nearest point of the box, and onto the face that holds it."""
        z = np.clip(point, self.lower, self.upper, out=self.z)
        held = (z == self.lower) | (z == self.upper)
        if self.penalised:
            held |= (z == 0) & (self.l1 > 0)
        np.copysign(~held, z, out=self.side, dtype=float)
        self.extra[:] = np.where(held, np.inf, 0.0)

    def face(self) -> Array:
        """The held values, with an infinity of its piece's sign for each free entry."""
        return np.where(self.side == 0, self.z, np.copysign(np.inf, self.side))

    def newton_step(self) -> Array:
        """The step to the minimum on the face, in scratch memory."""
        rhs = self.downhill(self.z)
        if self.penalised:
            rhs -= self.l1 * self.side
        if not self.factor(self.extra):
            raise ValueError("H is not positive definite to working precision.")
        return banded.solve(self.factors, rhs, rhs)

    def revise(self) -> int:
        return banded.revise_face(
            self.band, self.x, self.l1, self.lower, self.upper,
            self.downhill(self.z), self.z, self.side, self.extra, self.tolerance,
        )  # fmt: skip

    def exchange(self) -> bool:
        """Exchange while the count of wrong entries falls fast enough to pay."""
        # The first count sets no allowance: after a cold start the second is often larger.
        allowance = np.inf
        for exchanges in itertools.count():
            self.z += self.newton_step()
            moved = self.revise()
            if moved == 0 or moved > allowance:
                break
            if exchanges:
                allowance = min(allowance, moved + SPARE_ENTRIES) * CONTRACTION
        return moved == 0

    def follow_path(self) -> bool:
        system = _Pieces(self)
        path = CentralPath(system, *system.start())
        trigger = floor = 0.0
        for gap in path.follow(MAX_INTERIOR_STEPS):
            if not trigger:
                trigger, floor = FIRST_TRY * gap, LAST_TRY * gap
            if gap <= trigger:
                self.enter(system.snapped(*path.binding()))
                # Where both a bound's slack and its multiplier vanish, round-off picks the face.
                sizes = np.sqrt(self.band[0]) * (np.abs(self.x) + np.abs(self.z))
                self.tolerance = EPS * float(sizes.max())
                if self.exchange():
                    return True
                if gap < floor:
                    break
                trigger = gap / RETRY
                system.factor(path.curvature)  # The exchanges have overwritten the factors.
        self.enter(system.snapped(*path.binding()))
        return False

    def descend(self) -> bool:
        """From a feasible point, step towards each face's minimum without leaving the pieces."""
        self.enter(self.z)
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        faces = set()
        for _ in range(SPARE_STEPS + STEPS_PER_ENTRY * len(self.z)):
            step = self.newton_step().copy()
            kinked = (self.side != 0) & (self.l1 > 0)
            low, high = signed_interval(lower, upper, kinked, self.side)
            edge = np.where(step > 0, high, low)
            with np.errstate(all="ignore"):
                limits = np.where(step != 0, (edge - self.z) / step, np.inf)
            if limits.min() >= 1:
                np.clip(self.z + step, low, high, out=self.z)
                # Only round-off can lead a descent back to a face that it has minimised on.
                face = hash(self.face().tobytes())
                if face in faces or self.revise() == 0:
                    return True
                faces.add(face)
                continue
            length = self.projected_search(step, low, high, limits.min())
            stopped = limits <= length
            self.z[:] = np.where(stopped, edge, np.clip(self.z + length * step, low, high))
            self.side[stopped], self.extra[stopped] = 0, np.inf
        return False

    def projected_search(self, step: Array, low: Array, high: Array, first: float) -> float:
        """A length past the `first` bound, if the clipped step descends: it holds many entries."""
        gradient = self.l1 * self.side - self.downhill(self.z)
        length = 1.0
        while length > first:
            trial = np.clip(self.z + length * step, low, high)
            curvature = banded.descent(self.band, trial, None, self.z, self.work)
            change = dot(trial - self.z, gradient + curvature / 2)
            if change < SUFFICIENT_DECREASE * length * dot(step, gradient):
                break
            length = max(length / 4, first) if length > SHORTEST else first
        return length


class _Pieces:
    """The problem as a box for the interior method.

    An entry whose box straddles the kink is a positive part plus a negative part, on each of which
    the L1 term is linear. The negative parts follow the n others in `point`, and are eliminated
    from the Newton system entry by entry.
    """

    def __init__(self, problem: BoxProblem) -> None:
        self.problem = problem
        self.n = len(problem.z)
        l1, lower, upper = (
            np.broadcast_to(values, self.n) for values in (problem.l1, problem.lower, problem.upper)
        )
        kinked = (l1 > 0) & (lower < 0) & (upper > 0) if problem.penalised else np.False_
        self.split = bool(kinked.any())
        self.kinked = slice(self.n) if kinked.all() else np.flatnonzero(kinked)
        self.cost = np.where(upper > 0, l1, -l1) if problem.penalised else None
        self.fixed = np.flatnonzero(lower == upper)
        self.lower, self.upper = lower, upper
        if self.split:
            floors = lower[self.kinked]
            self.lower = np.concatenate([np.where(kinked, 0.0, lower), floors])
            self.upper = np.concatenate([upper, np.zeros(len(floors))])
        self.point, self.step = np.empty(len(self.lower)), np.empty(len(self.lower))
        self.downhill = np.empty(self.n)

    def widened(self, values: Array) -> Array:
        return np.concatenate([values, values[self.kinked]]) if self.split else values

    def joined(self, point: Array) -> Array:
        if not self.split:
            return point
        z = point[: self.n].copy()
        z[self.kinked] += point[self.n :]
        return z

    def start(self) -> tuple[Array, Array]:
        """Slacks and multipliers of a centred point whose scale comes from the failed exchanges."""
        problem, lower, upper = self.problem, self.lower, self.upper
        root = np.sqrt(problem.band[0])
        distance = (problem.z - np.clip(0.0, problem.lower, problem.upper)) * root
        spread = np.abs(distance).mean() or np.abs(problem.downhill(problem.z) / root).mean()
        margin = np.minimum((upper - lower) / 2, self.widened(spread / root))
        np.clip(0.0, lower + margin, upper - margin, out=self.point)
        steepness = np.abs(problem.downhill(self.joined(self.point))) + problem.l1
        slack = np.empty((2, len(margin)))
        np.maximum(self.point - lower, margin, out=slack[0])
        np.maximum(upper - self.point, margin, out=slack[1])
        slack[:, self.fixed] = np.inf
        return slack, dot(self.widened(steepness), margin) / len(margin) / slack

    def factor(self, curvature: Array) -> bool:
        curvature[self.fixed] = np.inf
        extra = curvature
        if self.split:
            positive, negative = curvature[self.kinked], curvature[self.n :]
            self.inverse = 1 / (positive + negative)
            self.share, self.rest = positive * self.inverse, negative * self.inverse
            extra = curvature[: self.n].copy()
            extra[self.kinked] = self.share * negative
        problem = self.problem
        banded.descent(problem.band, problem.x, problem.g, self.joined(self.point), self.downhill)
        if self.cost is not None:
            self.downhill -= self.cost
        return problem.factor(extra)

    def direction(self, correction: Array | None) -> Array:
        n, kinked = self.n, self.kinked
        step = self.step[:n]
        rhs = (
            self.downhill if correction is None else np.add(self.downhill, correction[:n], out=step)
        )
        if not self.split:
            return banded.solve(self.problem.factors, rhs, step)
        assert self.cost is not None
        # The negative part's right-hand side less the positive part's.
        surplus = 2 * self.cost[kinked]
        if correction is not None:
            surplus += correction[n:] - correction[kinked]
        step[:] = rhs
        step[kinked] += self.share * surplus
        banded.solve(self.problem.factors, step, step)
        surplus *= self.inverse
        self.step[n:] = self.share * step[kinked] + surplus
        step[kinked] = self.rest * step[kinked] - surplus
        return self.step

    def advance(self, length: float) -> None:
        self.point += np.multiply(self.step, length, out=self.downhill if not self.split else None)

    def snapped(self, at_lower: Array, at_upper: Array) -> Array:
        point = np.where(at_lower, self.lower, np.where(at_upper, self.upper, self.point))
        return self.joined(point)

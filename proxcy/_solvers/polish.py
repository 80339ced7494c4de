"""Polishing: the exact minimum on the face that a first-order method has identified.

Variables at a bound or a kink stay there, the others keep their signs, and the binding rows and
balls become equalities. If the minimum leaves the face, the face shrinks. It never grows: finding
the right one is the method's own work.
"""

from typing import Any

import numpy as np

from proxcy._datafits.base import Datafit, Point
from proxcy._numerics.constants import EPS, NOISE
from proxcy._solvers.systems import SMALL, Hessian, cheapest_hessian, damped_system, row_weights
from proxcy._terms.terms import NOTHING, Multipliers, Terms
from proxcy._typing import Array

MOST_SHRINKS = 5
MOST_STEPS = 30
# The penalty on an equality, relative to the Hessian's diagonal. It grows by the second number, up
# to the third, while the equalities are what converges slowly.
PENALTY, PENALTY_GROWTH, MOST_PENALTY = 1e6, 1e2, 1e10
# A step is slow if it leaves more than this share of the error: on a linear system, and otherwise.
SLOW_LINEAR, SLOW = 0.2, 0.9
# A nonlinear system gets this many steps before its progress is judged.
GRACE = 4
# Steps within this multiple of round-off are not worth continuing slowly.
NEARLY_DONE = 100
# The accuracy of an iterative solve, and the curvature given to the flat parts of a loss.
ACCURACY, DAMPING = 1e-7, 1e-9


class Schedule:
    """Says when to polish: when the face is steady, and ever more seldom, as each try costs."""

    # A face is steady if no more than this share of it changed in the last burst.
    STEADY = 0.02
    # The iteration count must have grown by these factors for a new face, and for the same again.
    NEW, SAME = 1.2, 1.5
    # The first try waits for this many iterations, and none waits the second number past twice its.
    EARLIEST, LATEST = 10, 100

    def __init__(self) -> None:
        self.last = self.tried = NOTHING
        self.tried_at = 0

    def is_due(self, signature: Array, count: int, insist: bool) -> bool:
        before, self.last = self.last, signature
        steady = len(before) == len(signature) and np.mean(before != signature) <= self.STEADY
        growth = self.SAME if np.array_equal(signature, self.tried) else self.NEW
        ready = steady and count >= max(growth * self.tried_at, self.EARLIEST)
        if due := bool(insist or ready or count >= 2 * self.tried_at + self.LATEST):
            self.tried, self.tried_at = signature, count
        return due


class Face:
    """The face of `x`. `values` are the rows' values, exactly at an end or kink where they bind.

    `gram` is the fit's whole Hessian, if that is constant and at hand.
    """

    def __init__(
        self,
        fit: Datafit,
        terms: Terms,
        preconditioner: Array,
        x: Array,
        values: Array,
        multipliers: Multipliers,
        gram: Array | None,
    ) -> None:
        self.fit, self.terms, self.preconditioner, self.gram = fit, terms, preconditioner, gram
        self.x, self.multipliers = x, multipliers
        face = terms.face(x)
        self.lower, self.upper, self.ridge = face.lower, face.upper, terms.l2
        if terms.penalty is not None:
            majorant = terms.penalty.majorant(x)
            assert majorant is not None
            self.ridge = self.ridge + majorant[0]
            self.lower[majorant[1]] = self.upper[majorant[1]] = 0
        self.rows: Any = np.zeros((0, len(x)))
        self.low = self.high = self.row_signs = NOTHING
        if (rows := terms.rows) is not None:
            ends = Terms(rows.l1, rows.l1, rows.lower, rows.upper).face(values)
            self.rows, self.low, self.high = rows.matrix, ends.lower, ends.upper
            self.row_signs = rows.l1 * np.sign(values)
        self.balls = np.array([multipliers.l1_ball, multipliers.l2_ball]) > 0
        self.radii = np.array([terms.l1_radius, terms.l2_radius])

    def signature(self) -> Array:
        """Equal for equal faces, and different in as many places as they are."""
        pinned = np.append(self.lower == self.upper, self.low == self.high)
        return np.append(pinned + 2 * np.append(self.x > 0, self.row_signs > 0), self.balls)

    def minimum(self, near: Point) -> tuple[Array, Multipliers] | None:
        """A feasible point and its multipliers, or None."""
        # How far the gradient pushes an equality, against its penalty.
        self.drift = near.magnitude / np.sqrt(near.curvature or 1.0) / PENALTY
        with np.errstate(all="ignore"):
            for _ in range(MOST_SHRINKS):
                try:
                    x, multipliers = self._solve(near)
                except (np.linalg.LinAlgError, MemoryError):  # the method can do without
                    return None
                if not np.isfinite(x).all():
                    return None
                if not self._shrink(x):
                    return self._snapped(x), multipliers
        return None

    def _round_off(self, x: Array) -> Array:
        """The round-off of each entry: that of x as a whole, in its own units or in the fit's."""
        units, sizes = np.sqrt(self.preconditioner), np.abs(x)
        whole = np.minimum(sizes.max(), (units @ sizes) / units)
        return NOISE / 4 * (whole + self.drift / units)

    def _snapped(self, x: Array) -> Array:
        round_off = self._round_off(x)
        x = np.where(np.abs(x) <= round_off, 0.0, x)
        x = np.where(x - self.lower <= round_off, self.lower, x)
        return np.where(self.upper - x <= round_off, self.upper, x) + 0.0

    def _violations(self, x: Array) -> tuple[Array, Array, Array]:
        """Which variables, rows and balls have left the face."""
        round_off, values = self._round_off(x), self.rows @ x
        slack = abs(self.rows) @ round_off
        norms = np.array([np.abs(x).sum(), np.linalg.norm(x)])
        return (
            (x < self.lower - round_off) | (x > self.upper + round_off),
            ((values < self.low - slack) | (values > self.high + slack)) & (self.low < self.high),
            (norms > self.radii * (1 + NOISE)) & ~self.balls,
        )

    def _shrink(self, x: Array) -> bool:
        variables, rows, balls = self._violations(x)
        inside = np.clip(x, self.lower, self.upper)
        self.x = np.where(variables, inside, self.x)
        self.lower[variables] = self.upper[variables] = inside[variables]
        self.low[rows] = self.high[rows] = np.clip(self.rows @ x, self.low, self.high)[rows]
        self.balls |= balls
        return bool(variables.any() or rows.any() or balls.any())

    def _solve(self, near: Point) -> tuple[Array, Multipliers]:
        """Newton's method on the optimality conditions, regularised as in OSQP's polishing.

        The regularisation is proximal in the variables and the multipliers, so iterating removes
        it, and where either is not unique the method's own estimate decides.
        """
        fit, x = self.fit, self.x.copy()
        free, bound = np.flatnonzero(self.lower < self.upper), self.low == self.high
        duals = np.where(bound, self.multipliers.rows, self.row_signs)
        ball_duals = np.where(self.balls, self.multipliers.balls, 0.0)
        if len(free) == 0:
            return x, Multipliers(duals, *ball_duals.tolist())
        preconditioner = self.preconditioner[free]
        sub = fit if len(free) == len(x) else fit.take(free)
        binding, signs = self.rows[bound], np.sign(x)
        block = binding[:, free]
        linear = fit.quadratic and not self.balls[1]
        penalty, system = PENALTY, None
        point, previous = near, np.inf
        for step in range(MOST_STEPS):
            point = fit.evaluate(x, point)
            ridge = self.ridge + ball_duals[1]
            gradient = (self.terms.l1 + ball_duals[0]) * signs + ridge * x + self.rows.T @ duals
            gradient = sub.gradient(point) + gradient[free]
            ball_misses = np.array([signs @ x, (x @ x) / 2]) - self.radii ** [1, 2] / [1, 2]
            misses = np.append(binding @ x - self.low[bound], ball_misses[self.balls])
            if system is None or not linear:
                normals = _stack(block, np.array([signs[free], x[free]])[self.balls])
                weights = row_weights(normals, preconditioner + np.abs(ridge[free]))
                hessian = self._hessian(sub, point, free, block)
                diagonal = np.maximum(ridge[free], 0)
                system = damped_system(
                    hessian, preconditioner, diagonal, normals, penalty * weights
                )
            move = -system.solve(gradient + normals.T @ (penalty * weights * misses), ACCURACY)
            # The unrounded move, so that the penalty does not magnify the round-off in x.
            left = misses + normals @ move
            changes = penalty * weights * left
            duals[bound] += changes[: block.shape[0]]
            ball_duals[self.balls] += changes[block.shape[0] :]
            x[free] += move
            stride, miss = np.sqrt(preconditioner @ move**2), np.sqrt(weights @ left**2)
            floor = EPS * np.sqrt(preconditioner @ x[free] ** 2)
            if not (stride > floor or miss > floor / penalty):
                break
            if step == 0 and linear and any(map(np.any, self._violations(x))):
                break
            error = stride + penalty * miss
            slow = not error < (SLOW_LINEAR if linear else SLOW) * previous
            if slow and (linear or step >= GRACE):
                if miss > floor and penalty < MOST_PENALTY:
                    penalty *= PENALTY_GROWTH
                    system, error = None, np.inf
                elif not error < SLOW * previous or stride < NEARLY_DONE * floor:
                    break
            previous = error
        return x, Multipliers(duals, *ball_duals.tolist())

    def _hessian(self, sub: Datafit, point: Point, free: Array, block: Any) -> Hessian:
        if self.gram is not None:
            return Hessian(self.gram).take(free)
        # Woodbury's identity loses too many digits beside the large penalty on sparse rows.
        low_rank = len(free) > SMALL and (isinstance(block, np.ndarray) or block.shape[0] == 0)
        return cheapest_hessian(sub, point, DAMPING, low_rank)


def _stack(block: Any, normals: Array) -> Any:
    if len(normals) == 0:
        return block
    if isinstance(block, np.ndarray):
        return np.vstack([block, normals])
    from scipy.sparse import csr_array, vstack

    return csr_array(vstack([block, csr_array(normals)], format="csr"))

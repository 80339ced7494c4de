"""Least squares under `Terms` from a triangular factor of X, for when X'X has lost the digits.

A plain primal active-set method with one orthogonal factorisation a step. It is slow, so it only
finishes what the Gram solver began.
"""

import numpy as np
from scipy.linalg import svd

from proxcy._numerics import linalg
from proxcy._numerics.constants import EPS
from proxcy._numerics.threads import check_cancelled
from proxcy._quadratic.dense import Minimum, within_sphere
from proxcy._terms.lifting import Lifting
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array


def solve_by_qr(
    root: Array, residual: Array, terms: Terms, x: Array, multipliers: Multipliers
) -> Minimum:
    """Minimise ``norm(root @ d + residual)**2 / 2 + terms(x + d)`` from a feasible x."""

    def without_sphere(terms: Terms, start: Minimum) -> Minimum:
        lifting = Lifting(terms)
        prices = lifting.prices(start.multipliers)
        variables = lifting.variables(start.x, prices)
        ridged = np.flatnonzero(lifting.terms.l2)
        ridge = np.zeros((len(ridged), len(variables)))
        ridge[np.arange(len(ridged)), ridged] = np.sqrt(lifting.terms.l2[ridged])
        solved = _active_set(
            np.vstack([lifting.covector(root), ridge]),
            np.concatenate([residual + root @ (start.x - x), ridge @ variables]),
            lifting,
            variables,
            prices,
        )
        return Minimum(lifting.point(variables), lifting.multipliers(prices, variables), solved)

    start = Minimum(x, multipliers, False)
    if terms.l2_radius == np.inf:
        return without_sphere(terms, start)
    return within_sphere(without_sphere, terms, start, residual @ root, (root**2).sum(axis=0))


def _decompose(matrix: Array, complete: bool = False) -> tuple[Array, Array, Array, Array]:
    """The singular triplets above round-off, and (if `complete`) a basis of the null space."""
    if matrix.size == 0:
        rows, columns = matrix.shape
        return np.zeros((rows, 0)), np.zeros(0), np.zeros((columns, 0)), np.eye(columns)
    complete = complete and matrix.shape[0] < matrix.shape[1]
    try:
        left, values, right = linalg.svd(matrix, complete)
    except np.linalg.LinAlgError:
        left, values, right = svd(matrix, complete, lapack_driver="gesvd")
    # Columns have unit norm, so this is relative to the entries that the matrix came from.
    rank = int((values > 32 * EPS * max(values[0], 1) * np.sqrt(len(values))).sum())
    return left[:, :rank], values[:rank], right[:rank].T, right[rank:].T


def _active_set(root: Array, residual: Array, lifting: Lifting, w: Array, prices: Array) -> bool:
    """Update `w` and `prices` in place. Returns whether they are optimal."""
    l1, _, lower, upper = lifting.terms.arrays
    norms = np.linalg.norm(root, axis=0)
    size = norms @ np.abs(w) + np.linalg.norm(residual)
    units = _units(norms, lifting)
    root, rows = root / units, lifting.matrix / units
    free = (lower < w) & (w < upper) & ((w != 0) | (l1 == 0))
    free &= root.any(axis=0) | rows.any(axis=0)
    signs = np.sign(w)
    barred = np.zeros(len(w), bool)
    for _ in range(50 + 4 * len(w)):
        check_cancelled()
        members = np.flatnonzero(free)
        pull = (l1 * signs / units)[members]
        lengths = np.linalg.norm(rows[:, members], axis=1)
        lengths[lengths == 0] = np.inf
        equalities = _decompose(rows[:, members] / lengths[:, None], complete=len(rows) > 0)
        shortfall = lifting.targets - lifting.matrix @ w
        if (np.abs(shortfall) <= 64 * EPS * (np.abs(lifting.matrix) @ np.abs(w))).all():
            shortfall[:] = 0
        shortfall /= lengths
        step, most = _face_step(root[:, members], residual, pull, equalities, shortfall)

        kinked = l1[members] > 0
        low = np.where(kinked & (signs[members] > 0), np.maximum(lower, 0)[members], lower[members])
        high = np.where(
            kinked & (signs[members] < 0), np.minimum(upper, 0)[members], upper[members]
        )
        ends = np.where(step > 0, high, low)
        moving = np.abs(step) > 16 * EPS * np.abs(step).max(initial=0)
        reach = np.full(len(members), np.inf)
        with np.errstate(over="ignore"):
            reach[moving] = ((ends - w[members]) * units[members])[moving] / step[moving]
        length = min(most, reach.min(initial=np.inf))
        if length == np.inf:
            return False
        w[members] = np.clip(w[members] + length * step / units[members], low, high)
        change = root[:, members] @ (length * step)
        fall = -(residual + change / 2) @ change - length * pull @ step
        residual = residual + change
        # A variable gets one try for each real fall, so a degenerate vertex cannot cause cycling.
        if fall > 16 * EPS * size * np.linalg.norm(residual):
            barred[:] = False
        if length < most:
            blocker = reach.argmin()
            w[members[blocker]], free[members[blocker]] = ends[blocker], False
            continue

        left, values, right, _ = equalities
        slopes = residual @ root + prices @ rows
        prices -= left @ (right.T @ (slopes[members] + pull) / values) / lengths
        slopes = (residual @ root + prices @ rows) * units
        up = np.where(w < upper, -slopes - np.where(w >= 0, l1, -l1), 0)
        down = np.where(w > lower, slopes - np.where(w <= 0, l1, -l1), 0)
        noise = 4 * EPS * (np.linalg.norm(residual) + np.abs(prices) @ np.abs(rows) + EPS * size)
        steepness = np.where(free | barred, 0, np.maximum(up, down) / units - noise)
        best = steepness.argmax()
        if steepness[best] <= 0:
            return True
        free[best] = barred[best] = True
        signs[best] = np.sign(w[best]) or (1 if up[best] > down[best] else -1)
    return False


def _units(norms: Array, lifting: Lifting) -> Array:
    """Scales that give the columns unit norm, and each slack the size of its row."""
    curved = norms > 0
    units = np.where(curved, norms, np.exp(np.log(norms[curved]).mean()) if curved.any() else 1)
    size = lifting.size
    lengths = np.linalg.norm(lifting.matrix[lifting.slacked, :size] / units[:size], axis=1)
    units[size:] = 1 / np.where(lengths > 0, lengths, 1)
    return units


def _face_step(
    root: Array,
    residual: Array,
    pull: Array,
    equalities: tuple[Array, Array, Array, Array],
    shortfall: Array,
) -> tuple[Array, float]:
    """The step to the minimum on the face with length 1, or a ray of descent with length inf."""
    left, values, right, null = equalities
    repair = right @ (left.T @ shortfall / values)
    constrained = len(values) > 0
    pull = null.T @ pull if constrained else pull
    residual = residual + root @ repair
    left, values, right, _ = _decompose(root @ null if constrained else root)
    along = right.T @ pull
    flat = pull - right @ along
    if np.linalg.norm(flat) > 1e-10 * np.linalg.norm(pull) and len(values) < len(pull):
        return -(null @ flat if constrained else flat), np.inf
    step = -right @ ((left.T @ residual + along / values) / values)
    return repair + (null @ step if constrained else step), 1.0

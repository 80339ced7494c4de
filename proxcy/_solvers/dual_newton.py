"""Newton's model under a ridge, solved with one unknown for each sample (Li, Sun and Toh, 2018).

The model is ``g' d + norm(R d)**2 / 2 + terms(x + d)``. For a dual point u, which stands for
``R d``, the best z is separable, and the duality gap is ``norm(R (z - x) - u)**2 / 2``. Semismooth
Newton steps on u take an n x n system, however large the support and however collinear it is.
"""

import numpy as np

from proxcy._datafits.base import ImplicitRoot
from proxcy._designs.base import Design
from proxcy._numerics import costs, linalg
from proxcy._numerics.threads import check_cancelled
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# Steps after which the ridge is taken to be too weak for this method.
MOST_STEPS = 40
# A line search ends once the derivative has fallen to this share, or after so many trials.
FLAT, MOST_TRIALS = 0.1, 40


def solve(
    root: ImplicitRoot, terms: Terms, x: Array, gradient: Array, gap: float, forcing: float
) -> tuple[Array, int]:
    """The model's minimum, to within `gap` or the share `forcing` of its decrease.

    Also returns the number of steps. If that is 0 the method has failed, and the point is x.
    """
    dual, pushed = np.zeros(len(root)), gradient
    system, free = np.eye(len(root)), np.zeros(len(x), bool)
    z = _best_point(terms, pushed)
    for count in range(MOST_STEPS):
        image = root.times(z - x)
        ascent = image - dual
        decrease = terms.value(x) - terms.value(z) - gradient @ (z - x) - image @ image / 2
        if count and ascent @ ascent / 2 <= max(gap, forcing * decrease):
            return z, count
        before, free = free, (terms.lower < z) & (z < terms.upper) & (np.abs(pushed) >= terms.l1)
        if np.count_nonzero(before > free) > np.count_nonzero(free) / 2:
            system, before = np.eye(len(root)), np.zeros(len(x), bool)
        _add_columns(system, root, terms.l2, np.flatnonzero(free > before), 1.0)
        _add_columns(system, root, terms.l2, np.flatnonzero(before > free), -1.0)
        try:
            step = linalg.cholesky_solve(linalg.cholesky(system.copy()), ascent)
        except np.linalg.LinAlgError:
            break
        push = root.transpose_times(step)
        length, z = _search_line(terms, z, pushed, push, step @ ascent, step @ step)
        dual, pushed = dual + length * step, pushed + length * push
    return x, 0


def solve_on_columns(
    design: Design,
    weights: Array,
    centre: bool,
    arrays: Array,
    x: Array,
    gradient: Array,
    gap: float,
    forcing: float,
) -> tuple[Array, int]:
    """`solve` for the compiled loop. With `centre` the intercept follows, under these weights."""
    if centre and weights.any():
        design = design.less(design.rmatvec(weights) / weights.sum())
    return solve(ImplicitRoot(design, np.sqrt(weights)), Terms(*arrays), x, gradient, gap, forcing)


def _best_point(terms: Terms, pushed: Array) -> Array:
    return terms.clip((np.clip(pushed, -terms.l1, terms.l1) - pushed) / terms.l2)


def _add_columns(system: Array, root: ImplicitRoot, l2: Array, columns: Array, sign: float) -> None:
    """Add `sign` times ``R diag(1 / l2) R'`` over these columns, a few at a time."""
    n = len(root)
    width = max(4 * costs.CACHED_BLOCK // n, n // 2)
    for start in range(0, len(columns), width):
        check_cancelled()
        some = columns[start : start + width]
        (block,) = ImplicitRoot(root.design.take(some), root.scales).row_blocks(n)
        block /= np.sqrt(l2[some])
        system += sign * linalg.product(block, block.T)


def _search_line(
    terms: Terms, z: Array, pushed: Array, push: Array, rise: float, square: float
) -> tuple[float, Array]:
    """The dual is concave along the step, and its derivative starts at `rise`."""
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(MOST_TRIALS):
        moved = _best_point(terms, pushed + length * push)
        derivative = rise + push @ (moved - z) - length * square
        if abs(derivative) <= FLAT * rise or (derivative > 0 and length == 1):
            break
        low, high = (length, high) if derivative > 0 else (low, length)
        length = (low + high) / 2
    else:
        moved = _best_point(terms, pushed + length * push)
    return length, moved

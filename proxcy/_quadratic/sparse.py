"""The scaled prox in a sparse metric, which may be singular, under any separable terms and rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxcy._numerics import linalg, memory
from proxcy._numerics.constants import NOISE
from proxcy._numerics.programs import program
from proxcy._numerics.programs.system import DENSE_LINE, System, stacked
from proxcy._quadratic.dense import Minimum, within_sphere
from proxcy._terms import constraints
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array

# The factorisations that a cold solve usually takes.
STEPS = 12
# With fewer rows than columns, only rows this short are multiplied out.
SHORT_ROW = 3
# The bytes for each entry of a sparse product, with the copies that its system makes.
PRODUCT_BYTES = 50
# A ray is followed to this multiple of the size of the point that it starts from.
FAR = 1e13


class SparseHessian(NamedTuple):
    """``matrix + root' root``, each a dense array or a CSR one, and the second perhaps None.

    There may be more variables than the model has, such as an intercept. They are minimised out.
    """

    matrix: Any
    root: Any = None

    def diagonal(self) -> Array:
        own = self.matrix.diagonal()
        return own if self.root is None else own + (self.root * self.root).sum(axis=0)


def from_root(rows: Any, scales: Array, most: float) -> SparseHessian | None:
    """That of the CSR `rows`, which it takes over, each times its scale; None past `most` entries.

    A short row is multiplied out once. A long one would fill the product, and stays a residual.
    """
    (n, p), counts = rows.shape, np.diff(rows.indptr)
    rows.data = rows.data * np.repeat(scales, counts)
    short = counts <= (DENSE_LINE * p**0.5 if n >= p else SHORT_ROW)
    products = float(counts[short].astype(float) @ counts[short])
    if min(products, p * p) / 2 > most or not memory.fits(PRODUCT_BYTES * min(products, p * p)):
        return None
    root = None
    if not short.all():
        root, rows = rows[~short], rows[short]
    return SparseHessian(linalg.product(rows.T.tocsr(), rows), root)


class SparseModel:
    """As `DenseModel`, for terms with the same rows and L1 ball at every solve.

    Its variables are the Hessian's, and under an L1 ball the positive and negative parts of those
    that can take either sign. Its rows are the terms', the ball's, and the root's as residuals.
    `cost` is that of a cold solve, and infinite if it would pass `budget` or outgrow memory.
    """

    def __init__(
        self,
        hessian: SparseHessian,
        terms: Terms,
        budget: float = np.inf,
        like: "SparseModel | None" = None,
    ) -> None:
        self.hessian, self.size, self.exact = hessian, len(terms.l1), False
        self.width = hessian.matrix.shape[0]
        self.n_rows = 0 if terms.rows is None else len(terms.rows)
        self.split = np.zeros(0, int)
        blocks = [hessian.matrix] if terms.rows is None else [hessian.matrix, terms.rows.matrix]
        if terms.l1_radius < np.inf:
            self.split = np.flatnonzero((terms.lower < 0) & (terms.upper > 0))
            empty, ball = self._ball_rows(terms)
            blocks = [hessian.matrix, empty, *blocks[1:], ball]
        if hessian.root is not None:
            blocks.append(hessian.root)
        self.variables = self.width + 2 * len(self.split)
        parts = stacked(blocks, self.variables)
        self.system: System = System(parts, budget / STEPS, like.system if like else None)
        self.cost = STEPS * self.system.cost
        if hessian.root is not None:
            self.system.curvatures = self._padded(hessian.diagonal())

    def _ball_rows(self, terms: Terms) -> tuple[Any, Any]:
        """The parts' empty rows of P; the sum of all sizes, and each part's tie to its variable."""
        from scipy.sparse import csr_array

        split, count, width = self.split, len(self.split), self.width
        whole = np.setdiff1d(np.arange(self.size), split)
        parts = width + np.arange(2 * count)
        rows = np.append(np.zeros(len(whole) + 2 * count, int), np.tile(1 + np.arange(count), 3))
        columns = np.concatenate([whole, parts, split, parts])
        signs = np.where(terms.upper[whole] > 0, 1.0, -1.0)
        entries = np.concatenate([signs, np.ones(3 * count), -np.ones(count), np.ones(count)])
        shape = 1 + count, width + 2 * count
        return csr_array((2 * count, width)), csr_array((entries, (rows, columns)), shape)

    def _padded(self, values: Array) -> Array:
        missing = self.variables - len(values)
        return np.append(values, np.zeros(missing)) if missing else values

    def solve(
        self,
        terms: Terms,
        x: Array,
        gradient: Array,
        multipliers: Multipliers | None = None,
        is_infeasible: Callable[[], bool] | None = None,
    ) -> Minimum:
        """Minimise ``gradient' d + d' H d / 2 + terms(x + d)``. A nonzero x starts it warm."""

        def without_sphere(terms: Terms, start: Minimum) -> Minimum:
            return self._solve(terms, x, gradient, start, is_infeasible)

        start = Minimum(x, multipliers or terms.no_multipliers(), False)
        if terms.l2_radius == np.inf:
            return without_sphere(terms, start)
        diagonal = self.system.curvatures[: self.size]
        return within_sphere(without_sphere, terms, start, gradient, diagonal)

    def _lines(self, terms: Terms, x: Array, gradient: Array) -> program.Lines:
        table = np.zeros((4, self.system.size))
        lower, upper, l1, linear = table
        p, width, row = self.size, self.width, self.variables
        centre = self._padded(x)[:width]
        lower[:p], upper[:p], l1[:p], linear[:p] = terms.lower, terms.upper, terms.l1, gradient
        lower[p:width], upper[p:row] = -np.inf, np.inf
        linear[:width] -= self.hessian.matrix @ centre
        if (rows := terms.rows) is not None:
            table[:3, row : row + self.n_rows] = rows.lower, rows.upper, rows.l1
        if terms.l1_radius < np.inf:
            table[:2, row + self.n_rows] = -np.inf, terms.l1_radius
        if (root := self.hessian.root) is not None:
            residuals = slice(self.system.size - root.shape[0], None)
            lower[residuals] = upper[residuals] = root @ centre
            linear[residuals] = 1.0
        return program.Lines(lower, upper, l1, linear)

    def _start(self, terms: Terms, start: Minimum) -> Array | None:
        if not (start.x.any() or start.multipliers.rows.any()):
            return None
        point, row, parted = np.zeros(self.system.size), self.variables, start.x[self.split]
        point[: self.size] = start.x
        point[self.width : row] = np.maximum(np.append(parted, -parted), 0)
        point[row : row + self.n_rows] = start.multipliers.rows
        if terms.l1_radius < np.inf:
            point[row + self.n_rows] = start.multipliers.l1_ball
        return point

    def _solve(
        self,
        terms: Terms,
        x: Array,
        gradient: Array,
        start: Minimum,
        is_infeasible: Callable[[], bool] | None,
    ) -> Minimum:
        lines, ridge = self._lines(terms, x, gradient), self._padded(terms.l2)
        point = self._start(terms, start)
        found = program.solve(self.system, lines, ridge, point, is_infeasible=is_infeasible)
        self.exact, z = found.exact, found.x[: self.size]
        ball = 0.0
        if terms.l1_radius < np.inf:
            positive, negative = np.split(found.x[self.width :], 2)
            z[self.split[positive == negative]] = 0.0
            ball = float(found.multipliers[self.n_rows])
        return Minimum(z, Multipliers(found.multipliers[: self.n_rows], ball), found.solved)

    def condition(self) -> float:
        """About that of the equilibrated Hessian on the last solve's face, or NaN if unknown."""
        return self.system.condition() if self.exact else np.nan


def nearest_to_origin(
    terms: Terms, curvature: float = 1.0, linear: Array | None = None
) -> Minimum | None:
    """The minimum of the terms plus a round quadratic, or None if its factor would not fit."""
    from scipy.sparse import eye_array

    origin = np.zeros(len(terms.l1))
    model = SparseModel(SparseHessian(curvature * eye_array(len(origin), format="csr")), terms)
    if model.cost == np.inf:
        return None
    return model.solve(terms, origin, origin if linear is None else linear)


def along_a_ray(hessian: SparseHessian, terms: Terms, linear: Array) -> Array | None:
    """A feasible point far out on a flat ray along which ``linear' x + terms`` falls, if any is.

    The steepest such ray is a prox onto the cone of directions that no limit blocks.
    """

    def receding(ends: Array) -> Array:
        return np.where(np.isinf(ends), ends, 0.0)

    p, rows = len(linear), terms.rows
    if rows is not None:
        rows = replace(rows, lower=receding(rows.lower), upper=receding(rows.upper))
    flat = constraints.LinearConstraints.named("P", hessian.matrix, 0.0, 0.0)
    lower, upper = (np.where(terms.l2 > 0, 0.0, receding(end)) for end in terms.arrays[2:])
    cone = Terms(terms.l1, np.zeros(p), lower, upper, rows=constraints.stacked([rows, flat]))
    ray = nearest_to_origin(cone, linear=linear)
    if ray is None or not np.abs(ray.x).max() > np.sqrt(NOISE) * np.abs(linear).max():
        return None
    start = nearest_to_origin(terms.only_constraints())
    if start is None or not start.solved:
        return None
    direction = ray.x / np.abs(ray.x).max()
    direction[np.abs(direction) < 1 / FAR] = 0.0  # round-off, which would break the start's rows
    return terms.clip(start.x + FAR * (np.abs(start.x).max() or 1.0) * direction)

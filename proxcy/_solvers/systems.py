"""Solves with ``H + diag(diagonal) + rows' diag(weights) rows``, by the cheapest factorisation."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._datafits.base import Datafit, Point
from proxcy._datafits.in_memory import ImplicitRoot, SampleFit
from proxcy._kernels import banded
from proxcy._numerics import linalg, memory
from proxcy._numerics.conjugate_gradients import Product, conjugate_gradients
from proxcy._quadratic.metric import Banded
from proxcy._typing import Array

# Up to this many variables a dense factorisation takes a few hundredths of a second.
SMALL = 1200
# Arrays of the size of a root, or of a block of its rows, that are alive while a system is made.
ROOT_COPIES = 6
# The same for p x p matrices: the Hessian, its shifted copy and the factor.
GRAM_COPIES = 3
# A dense root of sparse data may hold twice its entries and this many, which cost next to nothing.
FREE_ENTRIES = 1e6
# A Gram matrix or a band may hold this many times the entries that it is made from.
GRAM_FILL, BAND_FILL = 8, 4
# Up to this many variables a dense factor costs less than setting up a sparse one.
ALWAYS_DENSE = 100
# A sparse row counts as full with more than this many entries, and more than one in this many.
FULL_ROW, FULL_ONE_IN = 30, 10
# Shares of the diagonal that outweigh the round-off of a factor, and of Woodbury's formula.
FACTOR_DAMPING, WOODBURY_DAMPING = 1e-14, 1e-9
# The multiples of that damping tried in turn. The last resort adds a share of the true diagonal.
DAMPING_FACTORS, LAST_FACTOR, LAST_SHARE = (1.0, 1e3, 1e6), 1e12, 1e-8


@dataclass(frozen=True, slots=True)
class Hessian:
    """A dense or sparse `matrix`, or ``root' root``, or a `product` and its `diagonal`; or zero."""

    matrix: Any = None
    root: Array | ImplicitRoot | None = None
    product: Product | None = None
    diagonal: Array | float = 0.0

    def take(self, columns: Array) -> "Hessian":
        """A principal block of a dense matrix."""
        return Hessian(self.matrix.take(columns, axis=0).take(columns, axis=1))


def cheapest_hessian(fit: Datafit, point: Point, damping: float, low_rank: bool = True) -> Hessian:
    """The Gram matrix, a root on the smaller side if X is wide, or products if neither pays."""
    n, p, entries = fit.n_samples, fit.n_features, fit.pass_cost()
    wide = p > max(2 * n, SMALL // 2)
    if fit.local and low_rank and wide and n * p <= 2 * entries + FREE_ENTRIES:
        if ROOT_COPIES * 8 * n * p > memory.SMALL_COPY and isinstance(fit, SampleFit):
            if memory.fits(16.0 * n * n):
                return Hessian(root=fit.implicit_root(point))
        elif memory.fits(ROOT_COPIES * 8 * n * p):
            return Hessian(root=fit.square_root(point)[0])
    gram_bytes = GRAM_COPIES * 8.0 * p * p
    gram_pays = p <= SMALL or p * p <= GRAM_FILL * entries
    if fit.local and not (gram_pays and memory.fits(gram_bytes)):
        model = fit.matrix_free(point, damping)
        return Hessian(product=lambda v: model.pull_back(model.push(v)), diagonal=model.diagonal)
    memory.require(gram_bytes, f"ADMM on {p} features", 'Use solver="proximal_gradient".')
    matrix = fit.hessian(point, 0, damping)
    return Hessian(matrix.T if matrix.flags.f_contiguous else matrix)


class System:
    """`diagonal` is positive, and `rows` is dense, sparse or an operator.

    `cholesky` is the dense factor, if there is one. Raises ``LinAlgError`` if round-off makes the
    matrix indefinite.
    """

    cholesky: Array | None = None

    def __init__(self, hessian: Hessian, diagonal: Array, rows: Any, weights: Array) -> None:
        p = len(diagonal)
        product = partial(_product, hessian, diagonal, rows, weights)
        self._product = product if hessian.product is not None else None
        diagonal = diagonal + hessian.diagonal
        if _checks.is_operator(rows):
            self._product = product
            self._direct: Product = np.copy
            return
        sparse, tall = _split_rows(rows, weights)
        root = hessian.root
        if isinstance(root, ImplicitRoot) and 2 * (len(root) + len(tall)) >= p:
            root = next(root.row_blocks(len(root)))  # smaller than the p x p factor that follows
        if isinstance(root, np.ndarray):
            tall = np.vstack([root, tall])
        dense = isinstance(hessian.matrix, np.ndarray)
        if _checks.is_sparse(hessian.matrix):
            sparse = hessian.matrix if sparse is None else sparse + hessian.matrix
        if dense or 2 * len(tall) >= p or p <= ALWAYS_DENSE:
            memory.require(16.0 * p * p, f"ADMM on {p} variables", "Pass sparse matrices.")
            matrix = np.array(hessian.matrix, order="C") if dense else np.zeros((p, p))
            if sparse is not None:
                entries = sparse.tocoo()
                matrix[entries.row, entries.col] += entries.data
            self.cholesky = factor = _cholesky(matrix, diagonal, tall)
            self._direct = partial(linalg.cholesky_solve, factor)
        else:
            if sparse is not None and linalg.fills_in(sparse):
                # Conjugate gradients take over, and only the diagonal preconditions them.
                self._product = product
                diagonal = diagonal + sparse.diagonal()
                sparse = None
            solve = _sparse_solver(sparse, diagonal)
            if isinstance(root, ImplicitRoot):
                self._direct = _implicit_woodbury(solve, root, tall)
            else:
                self._direct = _woodbury(solve, tall)

    def solve(self, right: Array, tol: float = 1e-2) -> Array:
        """Exact but for round-off, or by conjugate gradients to the relative residual `tol`."""
        if self._product is None:
            return self._direct(right)
        return conjugate_gradients(self._product, right, tol, self._direct)[0]


def _product(hessian: Hessian, diagonal: Array, rows: Any, weights: Array, v: Array) -> Array:
    result = diagonal * v + rows.T @ (weights * (rows @ v))
    if hessian.matrix is not None:
        result += hessian.matrix @ v
    if isinstance(hessian.root, ImplicitRoot):
        result += hessian.root.transpose_times(hessian.root.times(v))
    elif hessian.root is not None:
        result += hessian.root @ v @ hessian.root
    return result if hessian.product is None else result + hessian.product(v)


def damped_system(
    hessian: Hessian, preconditioner: Array, diagonal: Array, rows: Any, weights: Array
) -> System:
    """A system with just enough added to `diagonal` that round-off cannot make it indefinite.

    `preconditioner` is about the Hessian's diagonal.
    """
    damping = FACTOR_DAMPING * (preconditioner + (rows * rows).T @ weights)
    if hessian.matrix is None:
        damping += WOODBURY_DAMPING * preconditioner
    for factor in DAMPING_FACTORS:
        with suppress(np.linalg.LinAlgError):
            return System(hessian, diagonal + factor * damping, rows, weights)
    # The curvature has outgrown the preconditioner.
    damping *= LAST_FACTOR
    if hessian.matrix is not None:
        damping += LAST_SHARE * hessian.matrix.diagonal()
    elif isinstance(hessian.root, ImplicitRoot):
        damping += LAST_SHARE * sum(row[0] ** 2 for row in hessian.root.row_blocks(1))
    elif hessian.root is not None:
        damping += LAST_SHARE * (hessian.root**2).sum(axis=0)
    return System(hessian, diagonal + damping, rows, weights)


def _split_rows(rows: Any, weights: Array) -> tuple[Any, Array]:
    """``rows' diag(weights) rows`` as a sparse matrix (or None) plus ``tall' tall``."""
    roots = np.sqrt(weights)[:, None]
    if isinstance(rows, np.ndarray):
        return None, roots * rows
    scaled = rows.multiply(roots).tocsr()
    # One full row would fill the whole product.
    full = np.diff(scaled.indptr) > max(FULL_ROW, rows.shape[1] // FULL_ONE_IN)
    thin = scaled[~full] if full.any() else scaled
    return linalg.product(thin.T, thin), scaled[full].toarray()


def _cholesky(matrix: Array, diagonal: Array | float, tall: Array) -> Array:
    """The lower factor of ``matrix + diag(diagonal) + tall' tall``, in the memory of `matrix`."""
    np.fill_diagonal(matrix, matrix.diagonal() + diagonal)
    return linalg.cholesky(matrix, tall)


def _sparse_solver(matrix: Any, diagonal: Array) -> Product:
    """Solves with ``matrix + diag(diagonal)``, for a vector or for each row of a matrix."""
    if matrix is None:
        return lambda right: right / diagonal
    from scipy.sparse import diags_array

    matrix = (matrix + diags_array(diagonal)).tocsc()
    arrays = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
    bandwidth = banded.sparse_bandwidth(*arrays)
    if bandwidth * len(diagonal) <= BAND_FILL * matrix.nnz:
        inverse = Banded._of(banded.sparse_bands(*arrays, bandwidth)[0])._inverse
        if inverse is None:
            raise np.linalg.LinAlgError
        return lambda right: np.array([*map(inverse, right)]) if right.ndim > 1 else inverse(right)
    factor = linalg.sparse_lu(matrix)
    return lambda right: factor.solve(right.T).T


def _woodbury(solve: Product, tall: Array) -> Product:
    """Solves with ``S + tall' tall`` from solves with S, by a factor of the smaller side."""
    if len(tall) == 0:
        return solve
    tall = np.ascontiguousarray(tall)
    solved = solve(tall)
    factor = _cholesky(linalg.product(tall, solved.T), 1.0, tall[:0])
    return lambda right: solve(right - linalg.cholesky_solve(factor, solved @ right) @ tall)


def _implicit_woodbury(solve: Product, root: ImplicitRoot, tall: Array) -> Product:
    """`_woodbury` for the rows of `root` above those of `tall`, holding few of them at a time."""

    def times(vectors: Array) -> Array:
        return np.concatenate([root.times(vectors), vectors @ tall.T], axis=-1)

    n, p = len(root), tall.shape[1]
    height = max(int(memory.SMALL_COPY / (ROOT_COPIES * 8 * p)), 1)
    blocks = chain(root.row_blocks(height), [tall] if len(tall) else [])
    factor = _cholesky(np.vstack([times(solve(block)) for block in blocks]), 1.0, tall[:0])

    def direct(right: Array) -> Array:
        weights = linalg.cholesky_solve(factor, times(solve(right)))
        return solve(right - root.transpose_times(weights[:n]) - weights[n:] @ tall)

    return direct


def row_weights(rows: Any, preconditioner: Array) -> Array:
    """Weights that make each row as stiff as one variable, whatever the units of either."""
    softness = (rows * rows) @ (1 / preconditioner)
    return np.divide(1, softness, out=np.zeros(len(softness)), where=softness > 0)

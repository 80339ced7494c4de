"""Factorisations and matrix products that Ctrl-C can leave, and that refuse to outgrow memory.

`interruptible` needs a routine that releases the GIL. NumPy's do, and SciPy's QR and sparse ones,
but most of ``scipy.linalg`` does not. A call that is left behind writes only to arrays of its own,
and its result is dropped.
"""

from functools import partial
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._kernels import lapack
from proxcy._numerics import memory
from proxcy._numerics.threads import Confined, interruptible
from proxcy._typing import Array

# What a spectral decomposition costs, in matrix products of its size.
SPECTRAL = 15
# Up to this size a sparse factorisation is quick, however it fills.
QUICK = 3000
SMALLER = "Solve a smaller problem, or allow more memory."
LEANER = "A function that is given a LinearOperator in place of its matrix never forms it."


def _product_cost(matrix: Array) -> float:
    return 2.0 * matrix.size * min(matrix.shape)


def product(left: Any, right: Any) -> Any:
    """``left @ right``, for dense or sparse matrices or operators."""
    if _checks.is_operator(left):
        return left @ right
    shape = left.shape[0], right.shape[1]
    size, flops = 8.0 * shape[0] * shape[1], 2.0 * shape[0] * shape[1] * left.shape[1]
    if _checks.is_sparse(left) and _checks.is_sparse(right):
        size, flops = 1.5 * min(size, 8.0 * left.nnz * right.nnz), 10.0 * left.nnz * right.nnz
        if not memory.fits(size):  # A few rows of the product show how full it is.
            from scipy.sparse import csr_array

            rows = np.random.default_rng(0).integers(0, shape[0], 16)
            picks = csr_array((np.ones(16), (np.arange(16), rows)), (16, shape[0]))
            size = 12.0 * (picks @ left @ right).nnz / 16 * shape[0]
    memory.require(size, f"A product of shape {shape}", LEANER)
    errors: Any = np.geterr()  # Each thread has its own.

    def multiply() -> Any:
        with np.errstate(**errors):
            return left @ right

    return interruptible(multiply, flops)


def cholesky(matrix: Array, tall: Array | None = None) -> Array:
    """The lower factor of ``matrix + tall' tall`` in Fortran order, or a ``LinAlgError``.

    It takes over the memory of `matrix`. Its other triangle is not cleared.
    """
    size = len(matrix)
    matrix = np.ascontiguousarray(matrix.T if matrix.flags.f_contiguous else matrix)
    tall = matrix[:0] if tall is None else np.ascontiguousarray(tall)
    if not interruptible(partial(lapack.factorise, matrix, tall), size**2 * (size / 3 + len(tall))):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return matrix.T


def cholesky_solve(factor: Array, right: Array) -> Array:
    from scipy.linalg.lapack import dpotrs

    return dpotrs(factor, right, lower=True)[0]


def fills_in(matrix: Any) -> bool:
    """Whether the factors of a large symmetric sparse matrix would be nearly dense.

    They are taken to be if it has more entries than a tree, and a wide envelope even in Cuthill and
    McKee's order: as random patterns do, and grids do not.
    """
    size = matrix.shape[0]
    if not _checks.is_sparse(matrix) or size <= QUICK or matrix.nnz <= 4 * size:
        return False
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = matrix.T if matrix.format == "csc" else matrix.tocsr()
    places = np.argsort(reverse_cuthill_mckee(pattern.copy(), symmetric_mode=True))
    filled = np.flatnonzero(np.diff(pattern.indptr))
    firsts = np.minimum.reduceat(places[pattern.indices], pattern.indptr[filled])
    return bool(np.maximum(places[filled] - firsts, 0).sum() > size**2 / 10)


class SparseLU(Confined[Any]):
    """SuperLU's factors. SciPy leaks them if they are dropped on another thread than made them."""

    def solve(self, right: Array) -> Array:
        return self.value.solve(right)

    @property
    def U(self) -> Any:
        return self.value.U

    # The permutations are copied, because SciPy's arrays hold a reference to the factors.
    @property
    def perm_r(self) -> Array:
        return self.value.perm_r.copy()

    @property
    def perm_c(self) -> Array:
        return self.value.perm_c.copy()


def sparse_lu(matrix: Any, symmetric: bool = True) -> SparseLU:
    """SuperLU's factors, or a ``LinAlgError``. A `symmetric` matrix is pivoted on its diagonal."""
    from scipy.sparse.linalg import splu

    size, what = 8.0 * matrix.shape[0] ** 2, f"Factorising a sparse matrix of shape {matrix.shape}"
    if not memory.fits(size) and fills_in(matrix):
        memory.require(size, what + ", which fills in,", SMALLER)
    factorise = partial(splu, matrix.tocsc())
    if symmetric:
        factorise = partial(factorise, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    try:
        return SparseLU(factorise, 1e5 * matrix.nnz)
    except RuntimeError as error:
        if "singular" not in str(error):  # SuperLU's other failures are those of malloc.
            raise MemoryError(f"{what} ran out of memory.") from error
        raise np.linalg.LinAlgError(str(error)) from error


def _require_room(matrix: Array, copies: int, squares: int) -> None:
    size = 8.0 * (copies * matrix.size + squares * min(matrix.shape) ** 2)
    what = f"Decomposing a matrix of shape {matrix.shape}"
    memory.require(size, what, SMALLER)


def svd(matrix: Array, complete: bool = False) -> tuple[Array, Array, Array]:
    """The thin or the `complete` decomposition, as NumPy returns it."""
    _require_room(matrix, 3, 6)
    flops = SPECTRAL * (
        2.0 * matrix.size * max(matrix.shape) if complete else _product_cost(matrix)
    )
    return interruptible(partial(np.linalg.svd, matrix, complete), flops)


def singular_values(matrix: Array) -> Array:
    _require_room(matrix, 1, 2)
    if matrix.size > 1e6 and min(matrix.shape) <= 500:  # For so few values NumPy keeps the GIL.
        from scipy.linalg import qr

        tall = matrix if len(matrix) > 500 else matrix.T
        triangle = partial(qr, tall, mode="raw", check_finite=False)
        matrix = interruptible(triangle, SPECTRAL * _product_cost(matrix))[1]
    flops = SPECTRAL * _product_cost(matrix)
    return interruptible(lambda: np.linalg.svd(matrix, compute_uv=False), flops)


def eigh(matrix: Array) -> tuple[Array, Array]:
    _require_room(matrix, 4, 0)
    return interruptible(partial(np.linalg.eigh, matrix), SPECTRAL * _product_cost(matrix))


def eigenvalues(matrix: Array) -> Array:
    """Those of a symmetric matrix, in rising order."""
    _require_room(matrix, 1, 0)
    return interruptible(partial(np.linalg.eigvalsh, matrix), SPECTRAL * _product_cost(matrix))


def lstsq(matrix: Array, right: Array, cutoff: float) -> Array:
    """The shortest solution, without singular values below `cutoff` times the largest."""
    solve = partial(np.linalg.lstsq, matrix, right, cutoff)
    return interruptible(solve, SPECTRAL * _product_cost(matrix))[0]

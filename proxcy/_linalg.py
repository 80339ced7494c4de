"""Factorisations and matrix products that Ctrl-C can leave.

`interruptible` needs a routine that releases the GIL. NumPy's do, and SciPy's QR and sparse ones,
but most of ``scipy.linalg`` does not. A call that is left behind writes only to arrays of its own,
and its result is dropped.
"""

from functools import partial
from typing import Any

import numpy as np

from proxcy import _memory
from proxcy._kernels import lapack
from proxcy._threads import interruptible
from proxcy._typing import Array

# What a spectral decomposition costs, in matrix products of its size.
SPECTRAL = 15


def _product_cost(matrix: Array) -> float:
    return 2.0 * matrix.size * min(matrix.shape)


def product(left: Any, right: Any) -> Any:
    """``left @ right``, for dense or sparse matrices or operators."""
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        flops = 2.0 * left.shape[0] * left.shape[1] * right.shape[1]
    else:
        flops = 10.0 * getattr(left, "nnz", 0) * getattr(right, "nnz", 0)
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


def sparse_lu(matrix: Any, symmetric: bool = True) -> Any:
    """SuperLU's factors, or a ``LinAlgError``. A `symmetric` matrix is pivoted on its diagonal."""
    from scipy.sparse.linalg import splu

    factorise = partial(splu, matrix.tocsc())
    if symmetric:
        factorise = partial(factorise, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    try:
        return interruptible(factorise, 1e5 * matrix.nnz)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def _require_room(matrix: Array, copies: int, squares: int) -> None:
    size = 8.0 * (copies * matrix.size + squares * min(matrix.shape) ** 2)
    what = f"Decomposing a matrix of shape {matrix.shape}"
    _memory.require(size, what, "Solve a smaller problem, or allow more memory.")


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

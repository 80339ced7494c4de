"""Arithmetic on Hessians, which keeps a sparse one sparse."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._numerics import linalg


def diagonal(values: Any, shape: tuple[int, ...]) -> Any:
    """The sparse matrix with `values`, broadcast to `shape` and flattened, on its diagonal."""
    from scipy.sparse import csr_array

    entries = np.broadcast_to(values, shape).astype(np.float64).reshape(-1)
    size = entries.size
    return csr_array((entries, np.arange(size), np.arange(size + 1)), shape=(size, size))


def as_matrix(hessian: Any, size: int) -> Any:
    """What a user's ``hessian`` returned, as a dense matrix, a sparse one or an operator."""
    if hasattr(hessian, "_as_sparse"):  # Diagonal and Banded, which live a layer above.
        hessian = hessian._as_sparse()
    if not (_checks.is_sparse(hessian) or _checks.is_operator(hessian)):
        hessian = _checks.finite_array(hessian, "the Hessian")
        if hessian.shape in ((), (size,)):
            return diagonal(hessian, (size,))
    hessian = _checks.matrix(hessian, "the Hessian", operator=True)
    if hessian.shape != (size, size):
        raise ValueError(f"the Hessian must have shape {(size, size)}, got {hessian.shape}.")
    return hessian


def add(hessians: Sequence[Any]) -> Any:
    if any(map(_checks.is_operator, hessians)):
        from scipy.sparse.linalg import aslinearoperator

        hessians = [aslinearoperator(hessian) for hessian in hessians]
    return sum(hessians[1:], hessians[0])


def congruence(hessian: Any, basis: Any) -> Any:
    """``basis' hessian basis``."""
    if _checks.is_operator(hessian) or _checks.is_operator(basis):
        from scipy.sparse.linalg import aslinearoperator

        hessian, basis = aslinearoperator(hessian), aslinearoperator(basis)
    return linalg.product(linalg.product(basis.T, hessian), basis)

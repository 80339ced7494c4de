"""X behind a few products, with implicit centring. No other layer sees how X is stored."""

from typing import Any

from proxcy._checks import is_sparse
from proxcy._designs.base import Design
from proxcy._designs.dense import DenseDesign
from proxcy._designs.sparse import SparseDesign


def make_design(X: Any) -> Design:
    """Wrap a 2-D float32 or float64 array, or a sparse matrix whose structure was checked."""
    return SparseDesign.wrap(X) if is_sparse(X) else DenseDesign.wrap(X)


__all__ = ["Design", "make_design"]

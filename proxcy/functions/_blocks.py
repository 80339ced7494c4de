"""A function for each block of the entries."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from proxcy._typing import Array
from proxcy.functions import _hessians
from proxcy.functions._base import (
    Function,
    check_function,
    frozen,
    prox_of,
)
from proxcy.functions._calculus import Derived, gradient_of, hessian_of
from proxcy.functions._norms import index_lists


class SeparableSum(Derived):
    """The sum of ``functions[i](x[blocks[i]])`` over disjoint blocks of a 1-D x.

    Parameters
    ----------
    functions : sequence of Function
    blocks : sequence
        For each function, either the size of its block (the blocks are then consecutive and
        cover x), or a list of indices or a slice with a stop (an entry in no block is free).

    Examples
    --------
    >>> from proxcy.functions import L1, NonNegative, SeparableSum
    >>> SeparableSum([L1(), NonNegative()], [2, 1]).prox([3.0, 0.5, -1.0])
    array([2., 0., 0.])
    """

    _parameters = ("functions", "blocks")
    functions: tuple[Function, ...]
    blocks: tuple[Any, ...]
    _indices: tuple[Any, ...]
    _size: int

    def __init__(self, functions: Sequence[Function], blocks: Sequence[Any]) -> None:
        parts = tuple(check_function(h, "each of functions") for h in functions)
        if not np.iterable(blocks) or len(items := list(blocks)) != len(parts) or not parts:
            raise ValueError("functions must not be empty, and blocks must have one item for each.")
        if all(isinstance(item, numbers.Integral) for item in items):
            items = [int(item) for item in items]
            if min(items) < 0:
                raise ValueError(f"blocks must have no negative size, got {min(items)}.")
            ends, size = np.cumsum(items).tolist(), sum(items)
            indices: list[Any] = [slice(end - length, end) for length, end in zip(items, ends)]
        else:
            lists = index_lists([_listed(item) for item in items], "blocks")
            indices = items = [frozen(item) for item in lists]
            size = int(np.concatenate(lists).max(initial=-1)) + 1
        self._build_on(*parts, functions=parts, blocks=tuple(items), _indices=tuple(indices))
        self._set(_size=size, _homogeneous=all(part._homogeneous for part in parts))

    def _inherit_labels(self, parts: Sequence[Function]) -> None:
        """Each part's labels are those of its own block alone."""

    def _check_shape(self, x: Array) -> None:
        exact = isinstance(self.blocks[0], int)
        if x.ndim != 1 or x.size < self._size or (exact and x.size > self._size):
            raise ValueError(f"x must be 1-D, and blocks span {self._size} entries: got {x.shape}.")

    def _value(self, x: Array) -> float:
        return sum(h(x[block]) for h, block in zip(self.functions, self._indices))

    def _prox(self, x: Array, step: float, out: Array | None) -> Array:
        z = x.copy()
        for h, block in zip(self.functions, self._indices):
            z[block] = prox_of(h, x[block], step)
        return z

    def _gradient(self, x: Array) -> Array:
        gradient = np.zeros_like(x)
        for h, block in zip(self.functions, self._indices):
            gradient[block] = gradient_of(h, x[block])
        return gradient

    def _hessian(self, x: Array) -> Any:
        identity, hessians = _hessians.diagonal(1.0, x.shape), []
        for h, block in zip(self.functions, self._indices):
            hessian = hessian_of(h, x[block])
            if isinstance(hessian, np.ndarray):
                hessian = type(identity)(hessian)
            hessians.append(_hessians.congruence(hessian, identity[block]))
        return _hessians.add(hessians)

    def _outside_blocks(self, y: Array) -> float:
        rest = y.copy()
        for block in self._indices:
            rest[block] = 0
        return math.inf if rest.any() else 0.0

    def _conjugate(self, y: Array) -> float | None:
        total = self._outside_blocks(y)
        for h, block in zip(self.functions, self._indices):
            if (value := h._conjugate(y[block])) is None:
                return None
            total += value
        return total

    def _gauge(self, y: Array) -> float:
        gauge = max(h._gauge(y[block]) for h, block in zip(self.functions, self._indices))
        # Shrinking y for one block could carry another out of a domain that does not contain 0.
        if 1 < gauge < math.inf and self._conjugate(y / gauge) == math.inf:
            return math.inf
        return gauge + self._outside_blocks(y)


def _listed(block: Any) -> Any:
    if not isinstance(block, slice):
        return block
    if block.stop is None or min(block.start or 0, block.stop, (block.step or 1) - 1) < 0:
        raise ValueError(f"a slice in blocks must have a stop and no negative part, got {block}.")
    return np.arange(block.start or 0, block.stop, block.step)

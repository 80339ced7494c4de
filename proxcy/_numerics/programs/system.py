"""The linear system of a program's optimality conditions: scaled, ordered and factorised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from proxcy._kernels import minimum_degree
from proxcy._kernels.saddle import Saddle
from proxcy._kernels.sparse_ldl import Factor
from proxcy._kernels.supernodes import Supernodes
from proxcy._numerics import costs, memory
from proxcy._numerics.constants import PROBE
from proxcy._typing import Array

# A line with more neighbours than this times the root of the size is dense, and is eliminated last.
DENSE_LINE = 10
# A hub has over this many times the mean number of neighbours.
HUB = 5
# Turns of scaling rows and the variables without curvature, which has nearly converged by then.
SCALINGS = 2
# Damping that is over this share of a direction's curvature hides how small that is.
DAMPED = 0.01
# The bytes for each entry of the factor: its value, a tail in doubled precision, and indices.
ENTRY_BYTES = 28
# Doubled precision does without BLAS, so it is left out where it would cost more than this many
# times the ordinary factor, and over the second number in all.
DEAREST_DOUBLING, CHEAP_DOUBLING = 15, 2e8


class Precision(NamedTuple):
    """Dampings of the variables' and the rows' scaled diagonal, by which every pivot exists.

    Too much hides directions that are nearly flat, or in which the rows are nearly dependent. Too
    little lets the point drift along those that are exactly so, and makes the factor unstable.
    """

    primal: float = 1e-7
    dual: float = 1e-9
    doubled: bool = False


# A damping is cut by this factor at a time, down to the least in each precision.
CUT, LEAST_DAMPING, LEAST_DOUBLED = 1e-3, 1e-14, 1e-26


class Stacked(NamedTuple):
    """A symmetric P above the rows A, compressed by rows."""

    starts: Array
    columns: Array
    entries: Array
    variables: int


def stacked(blocks: list[Any], variables: int) -> Stacked:
    """From dense arrays and CSR matrices without repeats, of at most `variables` columns."""
    starts, columns, entries, total = [np.zeros(1, np.intp)], [], [], 0
    for block in blocks:
        if isinstance(block, np.ndarray):
            height, width = block.shape
            starts.append(total + width * np.arange(1, height + 1))
            columns.append(np.arange(width, dtype=np.int32)[None].repeat(height, 0).ravel())
            entries.append(block.ravel())
        else:
            starts.append(block.indptr[1:] + np.intp(total))
            columns.append(block.indices[: block.indptr[-1]])
            entries.append(block.data[: block.indptr[-1]])
        total += len(entries[-1])
    return Stacked(
        np.concatenate(starts, dtype=np.intp),
        np.concatenate(columns, dtype=np.int32),
        np.concatenate(entries, dtype=float),
        variables,
    )


def _dense_degree(starts: Array) -> int:
    """The degree above which a line is eliminated last, and costs the ordering nothing.

    That suits hubs too, if they are so few that their block cannot outgrow the matrix.
    """
    size, edges = len(starts) - 1, int(starts[-1])
    few = int((2 * edges) ** 0.5)
    next_largest = np.partition(np.diff(starts), size - 1 - few)[-1 - few] if few < size else size
    return int(min(DENSE_LINE * size**0.5, max(HUB * edges / size, next_largest)))


class System:
    """``[[P, A'], [A, 0]]``, with a *line* for each variable and then for each row.

    It is analysed at once, unless an earlier system is `like` it. `cost` is that of one step of a
    solve, and infinite if that is seen to pass `budget`, or if the factor would not fit in memory.
    `curvatures` set the variables' units: P's diagonal, unless residuals among the rows add to it.
    It is `definite` once P has been seen to curve in every direction that the equalities allow.
    """

    shape: Supernodes
    cost: float
    _laid_out: bool

    def __init__(
        self, parts: Stacked, budget: float = np.inf, like: "System | None" = None
    ) -> None:
        self.matrix = matrix = Saddle(*parts)
        self.variables, self.size = matrix.variables, matrix.size
        self.precision = Precision()
        self.scaled = self.definite = False
        self.curvatures = matrix.own[: self.variables].copy()
        self._own = self.curvatures
        self._factor: Factor | None = None
        self._factored: tuple[Precision | None, Array] = None, self._own
        if like is not None and like._has_the_pattern_of(matrix):
            self.shape, self.cost = like.shape, like.cost
            self._laid_out = like._laid_out
        else:
            self._laid_out = False
            self._analyse(budget)

    def _has_the_pattern_of(self, matrix: Saddle) -> bool:
        same = np.array_equal(self.matrix.starts, matrix.starts) and self.cost < np.inf
        return same and np.array_equal(self.matrix.neighbours, matrix.neighbours)

    def _analyse(self, budget: float) -> None:
        graph = self.matrix.starts, self.matrix.neighbours
        most = min(memory.limit() / 2 / ENTRY_BYTES, budget / costs.FACTOR_ENTRY)
        order = minimum_degree.order(*graph, _dense_degree(graph[0]), most)
        self.cost = np.inf
        if order is not None:
            self.shape = Supernodes(*graph, order, most)
            self.cost = costs.sparse_step(self.size, self.shape.stored, self.shape.products)

    def scale(self, ridge: Array | float, balance: Callable[[Array], float]) -> None:
        """Give the variables a unit curvature where they have any, and the rows a unit entry.

        ``balance(units)`` then says by how much the multipliers will outweigh the variables.
        `scales` are the units of the variables and multipliers, and `units` those of the lines.
        """
        n, curvatures = self.variables, self.curvatures + ridge
        scales, settled = np.ones(self.size), np.zeros(self.size, bool)
        settled[:n] = curved = curvatures > 0
        count = np.count_nonzero(curved)
        scales[:n] = 1 / np.sqrt(curvatures)
        if count < n:
            scales[:n][~curved] = np.exp(np.log(scales[:n][curved]).mean()) if count else 1.0
        self.matrix.equilibrate(scales, settled, SCALINGS if count < n else 0)
        ratio = balance(np.append(scales[:n], 1 / scales[n:]))
        if ratio > 1 or count == 0:
            scales[:n] /= ratio**0.5
            scales[n:] *= ratio**0.5
        self.matrix.rescale(scales)
        self.scales, self.units = scales, np.append(scales[:n], 1 / scales[n:])
        self.scaled = True

    def set_ridge(self, ridge: Array | float) -> None:
        scales = self.scales[: self.variables]
        self.matrix.own[: self.variables] = (self._own + ridge) * scales * scales

    def factorise(self, diagonal: Array) -> None:
        """With this `diagonal` in place of P's, unless that is the factor at hand."""
        if self._factored[0] == self.precision and np.array_equal(self._factored[1], diagonal):
            return
        if self._factor is None:
            if not self._laid_out:
                self.shape.lay_out()
            self._factor = Factor(self.shape, self.matrix.entries, self.variables)
            self._laid_out = True
        self._factored = None, diagonal  # should it be interrupted
        self._factor.factorise(diagonal, *self.precision)
        self._factored = self.precision, diagonal.copy()

    def solve(self, right: Array, out: Array) -> None:
        assert self._factor is not None
        self._factor.solve(right, out)

    def condition(self) -> float:
        """That of the equilibrated P on the face last factorised, by inverse iteration.

        It is infinite if damping is what keeps the face from being singular.
        """
        n, vector = self.variables, np.zeros(self.size)
        roots = np.maximum(
            np.sqrt(self.curvatures) * self.scales[:n], np.sqrt(self.precision.primal)
        )
        probe = np.resize(PROBE, n)
        for _ in range(2):
            vector[:n], vector[n:] = roots * probe / np.sqrt(probe @ probe), 0
            self.solve(vector, image := np.empty(self.size))
            probe = roots * image[:n]
            if not probe.any():
                return 1.0
        damped = self.precision.primal * (image[:n] @ image[:n]) > DAMPED * (vector @ image)
        return np.inf if damped else float(np.sqrt(probe @ probe))

    def double(self) -> bool:
        """Turn to doubled precision, if that is new and affordable."""
        cost = costs.DOUBLED_PRODUCT * self.shape.products
        if self.precision.doubled or cost > max(DEAREST_DOUBLING * self.cost, CHEAP_DOUBLING):
            return False
        self.precision = self.precision._replace(doubled=True)
        return True

    def cut(self, primal: bool) -> bool:
        """Lower one of the dampings, if it can go lower."""
        damping = CUT * (self.precision.primal if primal else self.precision.dual)
        if damping < LEAST_DAMPING:
            self.double()
        if damping < (LEAST_DOUBLED if self.precision.doubled else LEAST_DAMPING):
            return False
        changed = {"primal" if primal else "dual": damping}
        self.precision = self.precision._replace(**changed)  # type: ignore[arg-type]
        return True

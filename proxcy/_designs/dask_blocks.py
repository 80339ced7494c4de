"""Rows that Dask holds in blocks. Functions travel to the blocks, and only their sums come back.

Dask is imported inside functions, which run only once such input has arrived.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import call, or_
from typing import Any, Self
from uuid import uuid4

import numpy as np

from proxcy._checks import require_unmasked
from proxcy._designs.dask_graphs import graph_and_keys, require_same_order
from proxcy._numerics.threads import check_cancelled
from proxcy._typing import Array

# The results that one task merges. The tree's shape depends on the number of blocks alone, so sums
# have the same bits whichever worker ran what.
FAN_IN = 8


class ChangedBlocks(ValueError):
    """Two passes did not read the same rows."""

    def __str__(self) -> str:
        return (
            "The Dask blocks of X, y, sample_weight or offset changed between two passes, as when "
            "a step is random without a seed. Call persist() on the frame or array that they come "
            "from, before taking X and y from it."
        )


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")


def gathered(*values: Any) -> tuple[Any, ...]:
    """The values in memory. The lazy ones share one run, and with it the order of their rows."""
    if not any(map(is_dask, values)):
        return values
    from dask.core import flatten
    from dask.delayed import Delayed

    graphs, keys = zip(*map(graph_and_keys, filter(is_dask, values)))
    name = _unique("gather")
    results = Delayed(name, reduce(or_, graphs) | {name: list(keys)}).compute()
    sizes = [[np.shape(block)[:1] for block in flatten(blocks)] for blocks in results]
    for graph, own in zip(graphs[1:], sizes[1:]):
        require_same_order(graphs[0], graph, own == sizes[0])
    computed = iter(results)
    return tuple(_assembled(value, next(computed)) if is_dask(value) else value for value in values)


def _assembled(collection: Any, blocks: list[Any]) -> Any:
    assemble, arguments = collection.__dask_postcompute__()
    return assemble(blocks, *arguments)


def _unique(name: str) -> str:
    return f"proxcy-{name}-{uuid4().hex}"


def _itself(value: Any) -> Any:
    return value


def _chain(first: Callable[..., Any], second: Callable[[Any], Any], *arguments: Any) -> Any:
    value = first(*arguments)
    return None if value is None else second(value)


def merged(merge: Callable[[Any, Any], Any], *values: Any) -> Any:
    """Merge from left to right, passing over None."""
    present = [value for value in values if value is not None]
    return reduce(merge, present) if present else None


def _join(cuts: Sequence[slice], *pieces: Any) -> Array:
    for piece in pieces:
        require_unmasked(piece, "y, sample_weight or offset")
    parts = [np.asarray(piece)[cut] for piece, cut in zip(pieces, cuts)]
    return np.concatenate(parts) if parts else np.empty(0)


def _length(block: Any) -> list[int]:
    return [block.shape[0]]


@dataclass(frozen=True)
class Chunks:
    """Block k is ``load(*inputs[k])``, or None if it has nothing to add."""

    graph: dict[Any, Any]
    inputs: list[tuple[Any, ...]]
    sizes: tuple[int, ...] | None = None  # the rows in each block, if known
    load: Callable[..., Any] = _itself

    @classmethod
    def of(cls, collection: Any) -> Self:
        """The blocks of whole rows of a Dask array, DataFrame or Series."""
        from dask.core import flatten
        from dask.task_spec import TaskRef

        sizes = None
        if hasattr(collection, "chunks"):
            known = not np.isnan(collection.shape[0])
            if collection.ndim == 2 and collection.numblocks[1] > 1:
                narrow = known and collection.chunksize[0] * collection.shape[1] > 2**24
                collection = collection.rechunk({0: "auto", 1: -1} if narrow else {1: -1})
            sizes = collection.chunks[0] if known else None
        graph, keys = graph_and_keys(collection)
        return cls(graph, [(TaskRef(key),) for key in flatten(keys)], sizes)

    def counted(self) -> Self:
        """With `sizes`, which takes a pass if they are not known."""
        if self.sizes is not None:
            return self
        return replace(self, sizes=tuple(self.reduce(_length, list.__add__)))

    def beside(self, others: Sequence["Chunks | None"], load: Callable[..., Any]) -> Self:
        """Blocks that `load` makes from these and the same rows of each of the `others`.

        Where a size is unknown, blocks are paired in order, and `load` must check their lengths.
        """
        graph, columns = dict(self.graph), []
        for other in others:
            if other is not None:
                known = self.sizes is not None and other.sizes is not None
                require_same_order(self.graph, other.graph, not known or self.sizes == other.sizes)
                graph.update(other.graph)
            columns.append([None] * len(self.inputs) if other is None else other._cut(self.sizes))
        inputs = [(*own, *rest) for own, *rest in zip(self.inputs, *columns, strict=True)]
        return replace(self, graph=graph, inputs=inputs, load=load)

    def _cut(self, sizes: tuple[int, ...] | None) -> list[Any]:
        from dask.task_spec import Task

        blocks = [block for (block,) in self.inputs]
        if sizes is None or self.sizes is None or sizes == self.sizes:
            return blocks
        have, want, tasks = np.cumsum([0, *self.sizes]), np.cumsum([0, *sizes]), []
        for top, bottom in zip(want, want[1:]):
            used = range(have.searchsorted(top, "right") - 1, have.searchsorted(bottom))
            cuts = [slice(max(top - have[k], 0), bottom - have[k]) for k in used]
            tasks.append(Task(None, partial(_join, cuts), *(blocks[k] for k in used)))
        return tasks

    def map(self, function: Callable[[Any], Any]) -> Self:
        """Apply `function` in the task that reads the block, whenever it is read."""
        return replace(self, load=partial(_chain, self.load, function))

    def _tasks(self, name: str, tail: tuple[int, ...] = ()) -> dict[Any, Any]:
        from dask.task_spec import DataNode, Task, TaskRef

        # The function holds coefficients, so it is sent to each worker once, not with each task.
        shared = _unique("function")
        graph = {**self.graph, shared: DataNode(shared, self.load)}
        for k, inputs in enumerate(self.inputs):
            graph[name, k, *tail] = Task((name, k, *tail), call, TaskRef(shared), *inputs)
        return graph

    def reduce(self, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """One pass: `function` of each block, merged in the blocks' order."""
        from dask.delayed import Delayed
        from dask.task_spec import Task, TaskRef

        check_cancelled()
        name, count = _unique("pass"), len(self.inputs)
        graph = self.map(function)._tasks(name)
        while count > 1:
            below, name = [TaskRef((name, k)) for k in range(count)], _unique("merge")
            count = -(-count // FAN_IN)
            for k in range(count):
                group = below[k * FAN_IN : (k + 1) * FAN_IN]
                graph[name, k] = Task((name, k), partial(merged, merge), *group)
        return Delayed((name, 0), graph).compute()

    def array(self, like: Array) -> Any:
        """The blocks as a lazy array, with the type and the trailing shape of `like`."""
        from dask.array import Array as DaskArray

        name, tail = _unique("rows"), like.shape[1:]
        chunks = (self.sizes or (np.nan,) * len(self.inputs), *((size,) for size in tail))
        return DaskArray(self._tasks(name, (0,) * len(tail)), name, chunks, meta=like[:0])

    def kept(self) -> "Chunks":
        """The blocks, computed once and held where they were computed."""
        return Chunks.of(self.array(np.empty(0, object)).persist())

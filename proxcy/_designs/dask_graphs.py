"""Task graphs of Dask collections in which X and y keep the same rows in the same order.

Dask optimises each collection for its own columns, so X and y would each get a sort, join or
shuffle of their own, and those need not order the rows alike. Graphs that are left as written share
these steps. An array has been optimised when it is made from a frame, so shuffles must also repeat.
"""

import re
from collections import Counter
from typing import Any

# Steps of a frame's plan that keep the order of the stored rows, however they are optimised.
ORDERLY = frozenset(
    "ReadParquet Projection Index Drop Filter DropnaFrame Binop Assign AsType Fillna".split()
)
SHUFFLE = re.compile(r"(\w+shuffle|broadcastjoin|hashjoinp2p)-[0-9a-f]+")  # the name of its blocks
SOURCE = "_proxcy_source"  # the column that holds the block from which a shuffled row came


def is_frame(value: Any) -> bool:
    """Whether this is a Dask DataFrame, Series or Index."""
    return hasattr(type(value), "map_partitions")


def have_same_rows(first: Any, second: Any) -> bool:
    """Whether two frames are made from one, row by row."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return are_co_aligned(first.expr, second.expr)


def graph_and_keys(collection: Any) -> tuple[dict[Any, Any], list[Any]]:
    """The tasks of a collection, and the keys of its blocks."""
    if is_frame(collection) and all(map(_is_orderly, collection.expr.walk())):
        collection = collection.simplify()  # to read only the columns that are used
    graph = {key: _repeatable(key, task) for key, task in collection.__dask_graph__().items()}
    return graph, collection.__dask_keys__()


def require_same_order(first: dict[Any, Any], second: dict[Any, Any], cut_alike: bool) -> None:
    """Refuse two graphs with shuffles of their own, unless those send rows to the same blocks."""
    own, other = _shuffles(first), _shuffles(second)
    counts = [sorted((a - b).values()) for a, b in [(own, other), (other, own)]]
    if all(counts) and not (cut_alike and counts[0] == counts[1]):
        raise ValueError(
            "Dask sorts, joins or shuffles X and y (or sample_weight or offset) apart and into "
            "different blocks, so their rows may not match. Pass columns of one DataFrame instead "
            "of arrays, or call persist() on it before taking X and y from it."
        )


def _shuffles(graph: dict[Any, Any]) -> Counter[str]:
    """How many blocks each one makes."""
    steps = Counter(str(key[0]) for key in graph if type(key) is tuple)
    return Counter({name: count for name, count in steps.items() if SHUFFLE.fullmatch(name)})


def _is_orderly(step: Any) -> bool:
    return any(kind.__name__ in ORDERLY for kind in type(step).__mro__)


def _repeatable(key: Any, task: Any) -> Any:
    """Dask's shuffle on disk leaves rows as they arrive. Order them as its other shuffles do."""
    if type(task) is not tuple or not task:
        return task
    function = getattr(task[0], "__module__", None), getattr(task[0], "__qualname__", None)
    if function[1] == "DiskShuffle._shuffle_group":
        return task[0], (_with_source, task[1], key[1]), *task[2:]
    if function == ("dask.dataframe.shuffle", "collect"):
        return _in_order_of_source, task
    return task


def _with_source(frame: Any, source: int) -> Any:
    return frame.assign(**{SOURCE: source})


def _in_order_of_source(frame: Any) -> Any:
    if SOURCE not in frame.columns:  # no row arrived
        return frame
    return frame.sort_values(SOURCE, kind="stable").drop(columns=SOURCE)

"""The shape of x, where a function's parameters fix it."""

import math
from typing import Any

import numpy as np

from proxcy.functions._base import Builtin

# Parameters that are matrices with a column for each entry of x, or arrays shaped like x.
MATRICES = ("A", "P", "Q", "A_eq", "A_ub")
ENTRYWISE = ("a", "weight", "weights", "l1", "l2", "lower", "upper", "y", "delta")
OFFSETS = ("shift", "slope", "center")


def shape_of(function: Any) -> tuple[int, ...] | None:
    if not isinstance(function, Builtin):
        return None
    values = dict(zip(function._parameters, function._arguments()))
    if "groups" in values:  # Labels are shaped like x, and the weights go by group.
        return values["groups"].shape if isinstance(values["groups"], np.ndarray) else None
    for name in MATRICES:
        if values.get(name) is not None:
            return tuple(values[name].shape[1:])
    if "blocks" in values:
        return (vars(function)["_size"],)
    shapes = [shape_of(part) for part in (values.get("function"), *values.get("terms", ()))]
    shapes += [np.shape(values.get(name, 0)) for name in ENTRYWISE + OFFSETS]
    return max(filter(None, shapes), key=math.prod, default=None)

"""Recognises the functions that have an exact solver in a metric."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxcy._kernels import diagonal
from proxcy._typing import Array
from proxcy.functions import Function, L1Ball, L2Ball
from proxcy.functions._sets import require_reachable
from proxcy.functions._sum import Parts


@dataclass(frozen=True)
class Structure:
    """``sum(l1 |z| + ridge z^2 / 2)`` in a box, under one `constraint` at most, plus `others`.

    The first four are floats or flat arrays. `constraint` is "total", "l1_radius" or "l2_radius",
    and `level` its value. `others` holds the remaining terms, each with its factor.
    """

    l1: Any
    ridge: Any
    lower: Any
    upper: Any
    constraint: str | None
    level: float
    others: list[tuple[float, Any]]

    @property
    def separable(self) -> dict[str, Any]:
        return {"l1": self.l1, "ridge": self.ridge, "lower": self.lower, "upper": self.upper}

    def diagonal_prox(self, x: Array, d: Array) -> tuple[Array, float]:
        """The prox of all but `others` in the metric diag(d), and the constraint's multiplier."""
        limit = {self.constraint: self.level} if self.constraint else {}
        return diagonal.prox(x, d, **self.separable, **limit)


def structure_of(h: Function, shape: tuple[int, ...]) -> Structure:
    parts = Parts([h])
    l1, ridge, lower, upper = (
        float(value) if np.ndim(value) == 0 else np.broadcast_to(value, shape).flatten()
        for value in (parts.l1, parts.ridge, parts.lower, parts.upper)
    )
    if np.any(dropped := np.isinf(l1)):
        dropped = np.broadcast_to(dropped, math.prod(shape))
        l1, lower, upper = (np.where(dropped, 0.0, value) for value in (l1, lower, upper))
    others = parts.others
    if parts.total is not None:
        if (corner := _only_point(parts.total, lower, upper, math.prod(shape))) is not None:
            return Structure(0.0, 0.0, corner, corner, None, 0.0, [])
        return Structure(l1, ridge, lower, upper, "total", parts.total, others)
    if len(others) == 1 and type(ball := others[0][1]) in (L1Ball, L2Ball):
        if ball.radius == 0:
            return Structure(0.0, 0.0, 0.0, 0.0, None, 0.0, [])
        constraint = "l1_radius" if type(ball) is L1Ball else "l2_radius"
        bounded = ball.radius < math.inf
        return Structure(l1, ridge, lower, upper, constraint if bounded else None, ball.radius, [])
    return Structure(l1, ridge, lower, upper, None, 0.0, others)


def _only_point(total: float, lower: Any, upper: Any, n: int) -> Any:
    """The corner of the box if it alone has the sum `total`, else None. Raises if no point has."""
    require_reachable(total, lower, upper, n)
    for sign, bound in ((1, lower), (-1, upper)):
        entries = np.broadcast_to(bound, n)
        mass = np.abs(entries).sum()
        if mass < math.inf and sign * (entries.sum() - total) >= -1e-15 * mass:
            return bound
    return None

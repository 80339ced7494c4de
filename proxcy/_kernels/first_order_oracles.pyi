from collections.abc import Callable
from typing import Any

from proxcy._typing import Array

class SmoothOracle:
    size: int
    def __init__(
        self,
        size: int,
        function: Callable[[Array], tuple[float, Array | None]],
        quadratic: bool = False,
    ) -> None: ...

class Gram(SmoothOracle):
    def __init__(self, hessian: Array, centre: Array, gradient: Array) -> None: ...

class Prox:
    size: int
    def __init__(self, size: int, function: Callable[[Array, float], Array]) -> None: ...
    def __call__(self, x: Array, step: float) -> Array: ...

class DiagonalProx(Prox):
    multiplier: float
    def __init__(
        self,
        metric: Array,
        l1: Array,
        l2: Array,
        lower: Array,
        upper: Array,
        *,
        total: float | None = None,
        l1_radius: float | None = None,
        l2_radius: float | None = None,
        groups: tuple[Array, Array, Array, Array] | None = None,
    ) -> None: ...

class Stack(Prox):
    def __init__(self, first: Prox, rest: Prox) -> None: ...

class CholeskyStep(Prox):
    def __init__(
        self, factor: Array, copies: int, rows: Any, metric: Array, image: Array, gradient: Array
    ) -> None: ...

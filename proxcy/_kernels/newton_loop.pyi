from collections.abc import Callable
from enum import IntEnum

from proxcy._kernels.newton_step import Stepper
from proxcy._kernels.screening import Screen
from proxcy._typing import Array

class Status(IntEnum):
    PROVED = 0
    PROVED_TO_ROUND_OFF = 1
    LIMIT = 2
    UNUSUAL = 3

class NewtonLoop:
    stepper: Stepper
    screen: Screen
    n_iter: int
    def __init__(
        self,
        stepper: Stepper,
        screen: Screen,
        separated: Callable[[], bool],
        exact: bool,
        max_iter: int,
    ) -> None: ...
    def solve(self, alpha: float, coef: Array) -> int: ...
    def records(self) -> list[tuple[float, float, float]]: ...
    def follow(
        self, alphas: Array, coefs: Array, n_iters: Array, progress: Callable[[int], object]
    ) -> tuple[Array, Array]: ...

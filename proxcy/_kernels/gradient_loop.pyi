from proxcy._kernels.first_order_oracles import Prox, SmoothOracle
from proxcy._typing import Array

class GradientLoop:
    step: float
    value: float
    residual: float
    failed: bool
    x: Array
    gradient: Array
    subgradient: Array
    def __init__(
        self,
        smooth: SmoothOracle,
        prox: Prox,
        x: Array,
        metric: Array,
        step: float,
        *,
        accelerated: bool = True,
        restart: bool = True,
        backtracking: bool = True,
    ) -> None: ...
    def refresh(self, smooth: SmoothOracle) -> None: ...
    def run(self, count: int, reduction: float = 0) -> int: ...

from proxcy._kernels.active_set import ActiveSet
from proxcy._typing import Array

class Lagrangian:
    inner: ActiveSet
    spent: float
    def __init__(
        self,
        hessian: Array,
        l1: Array,
        l2: Array,
        lower: Array,
        upper: Array,
        rows: Array,
        targets: Array,
        penalties: Array,
        primary: int,
    ) -> None: ...
    def solve(
        self, w: Array, gradient: Array, multipliers: Array, magnitudes: Array, singly: bool = False
    ) -> tuple[Array, Array]: ...

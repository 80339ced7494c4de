from proxcy._typing import Array

LARGEST: int

class BlockPivoting:
    spent: float
    def __init__(
        self, system: Array, l1: Array, lower: Array, upper: Array, targets: Array, start: Array
    ) -> None: ...
    def solve(
        self, linear: Array, magnitudes: Array, w: Array, multipliers: Array
    ) -> tuple[Array, Array]: ...

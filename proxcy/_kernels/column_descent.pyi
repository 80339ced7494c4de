from proxcy._kernels.matrix_block import MatrixBlock
from proxcy._typing import Array

class RowPenalty:
    def __init__(
        self,
        columns: Array,
        weights: Array,
        lower: Array,
        upper: Array,
        values: Array,
        multipliers: Array,
    ) -> None: ...

class Sweeper:
    def __init__(
        self, block: MatrixBlock, means: Array, diagonal: Array, weights: Array
    ) -> None: ...
    def sweep(
        self,
        l1: Array,
        l2: Array,
        lower: Array,
        upper: Array,
        tolerance: Array,
        gradient: Array,
        w: Array,
        image: Array,
        support_only: bool,
        rows: RowPenalty | None = None,
    ) -> tuple[int, int, float]: ...

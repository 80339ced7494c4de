from proxcy._kernels.lines import Lines
from proxcy._typing import Array

class Sweeper:
    def __init__(
        self,
        lines: Lines,
        columns: Array,
        shift: Array,
        means: Array,
        diagonal: Array,
        weights: Array | None,
        weight: float,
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
    ) -> tuple[int, int, float]: ...

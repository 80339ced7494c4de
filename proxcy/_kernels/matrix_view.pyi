from proxcy._typing import Array

class MatrixView:
    count: int
    size: int
    def __init__(
        self,
        values: Array,
        positions: Array | None = None,
        starts: Array | None = None,
        size: int = 0,
    ) -> None: ...

from proxcy._kernels.lines import Lines
from proxcy._typing import Array

class Tile:
    def __init__(
        self,
        lines: Lines,
        by_rows: bool,
        columns: Array | None,
        left: int,
        shift: Array,
        top: int,
        bottom: int,
    ) -> None: ...

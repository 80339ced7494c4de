from proxcy._kernels.matrix_view import MatrixView
from proxcy._typing import Array

class MatrixBlock:
    def __init__(
        self,
        lines: MatrixView,
        by_rows: bool,
        columns: Array | None,
        left: int,
        shift: Array,
        top: int,
        bottom: int,
    ) -> None: ...

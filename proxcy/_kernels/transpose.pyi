from proxcy._kernels.matrix_view import MatrixView
from proxcy._typing import Array

def tally(lines: MatrixView, chosen: Array, counts: Array) -> None: ...
def scatter(
    lines: MatrixView, chosen: Array, first: int, cursors: Array, values: Array, positions: Array
) -> None: ...

from proxcy._kernels.lines import Lines
from proxcy._typing import Array

def tally(lines: Lines, chosen: Array, counts: Array) -> None: ...
def scatter(
    lines: Lines, chosen: Array, first: int, cursors: Array, values: Array, positions: Array
) -> None: ...

from proxcy._kernels.lines import Lines
from proxcy._typing import Array

def tally(lines: Lines, start: int, stop: int, counts: Array) -> None: ...
def scatter(
    lines: Lines, start: int, stop: int, cursors: Array, values: Array, positions: Array
) -> None: ...

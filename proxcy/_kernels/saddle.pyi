from proxcy._typing import Array

class Saddle:
    variables: int
    size: int
    starts: Array
    neighbours: Array
    entries: Array
    own: Array
    def __init__(self, starts: Array, columns: Array, entries: Array, variables: int) -> None: ...
    def equilibrate(self, scales: Array, settled: Array, passes: int) -> None: ...
    def rescale(self, scales: Array) -> None: ...

from proxcy._typing import Array

class Supernodes:
    size: int
    stored: int
    products: float
    def __init__(
        self, starts: Array, neighbours: Array, order: Array, most_entries: float
    ) -> None: ...
    def lay_out(self) -> None: ...

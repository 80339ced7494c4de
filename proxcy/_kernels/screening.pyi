from typing import Any

from proxcy._typing import Array

class Screen:
    array: Array
    passes: int
    def __init__(self, design: Any, gradient: Array, most: int) -> None: ...

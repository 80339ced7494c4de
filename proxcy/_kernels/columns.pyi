from typing import Any

class Columns:
    def __init__(self, design: Any) -> None: ...

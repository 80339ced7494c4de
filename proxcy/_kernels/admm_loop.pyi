from proxcy._kernels.oracles import Prox
from proxcy._typing import Array

class AdmmLoop:
    x: Array
    z: Array
    u: Array
    target: Array
    metric: Array
    rho: float
    primal: float
    dual: float
    count: int
    def __init__(
        self,
        z: Array,
        u: Array,
        metric: Array,
        rho: float,
        least: float,
        most: float,
        relaxation: float = 1.6,
    ) -> None: ...
    def run(self, first: Prox, second: Prox, count: int) -> int: ...

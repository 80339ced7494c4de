from proxcy._kernels.first_order_oracles import Prox
from proxcy._typing import Array

def iterate(
    first: Prox,
    second: Prox,
    rho: float,
    relaxation: float,
    count: int,
    x: Array,
    z: Array,
    u: Array,
    target: Array,
) -> None: ...

from proxcy._typing import Array

def factor(spacings: Array, theta: Array, gains: Array, weights: Array) -> None: ...
def solve(
    spacings: Array,
    theta: Array,
    gains: Array,
    residual: Array,
    u: Array,
    offset: Array,
    dz: Array,
    dv: Array,
    du: Array,
) -> None: ...
def advance(
    point: Array, step: Array, step_length: float, y: Array, weights: Array, residual: Array
) -> None: ...

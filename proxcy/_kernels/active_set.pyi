from proxcy._kernels.cholesky import Factor
from proxcy._typing import Array

class ActiveSet:
    factor: Factor
    steps: int
    def bind(self, hessian: Array, l1: Array, l2: Array, lower: Array, upper: Array) -> None: ...
    def solve(self, w: Array, gradient: Array, accuracy: float, magnitude: float) -> bool: ...

from proxcy._typing import Array

def sweep(
    hessian: Array,
    l1: Array,
    l2: Array,
    lower: Array,
    upper: Array,
    members: Array,
    starts: Array,
    weights: Array,
    scale: Array,
    lipschitz: Array,
    coef: Array,
    gradient: Array,
    count: int,
) -> None: ...

from proxcy._typing import Array

def penalty(coef: Array, l1: Array, l2: Array) -> float: ...
def gaps(
    coef: Array, slopes: Array, l1: Array, l2: Array, lower: Array, upper: Array, alphas: Array
) -> Array: ...
def rounded_gap(
    coef: Array,
    slopes: Array,
    l1: Array,
    l2: Array,
    lower: Array,
    upper: Array,
    norms: Array,
    priced: Array | None,
    magnitude: float,
    noise: float,
    stiffness: float,
    scale: float,
    limit: float,
) -> float: ...
def scores(slopes: Array, lower: Array, upper: Array) -> Array: ...
def steepest(
    coef: Array, slopes: Array, l1: Array, l2: Array, lower: Array, upper: Array, norms: Array
) -> float: ...
def outsiders(
    scores: Array, weights: Array, share: float, held: Array
) -> tuple[Array, Array, Array]: ...

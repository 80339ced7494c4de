from proxcy._typing import Array

def evaluate(
    points: Array, gram: Array, cross: Array, lengths: Array, norms: Array, gradients: Array
) -> Array: ...
def certify(
    points: Array,
    gradients: Array,
    multipliers: Array,
    magnitudes: Array,
    l1: Array,
    l2: Array,
    lower: Array,
    upper: Array,
    rows: Array,
    targets: Array,
    norms: Array,
    noise: float,
    slack: float,
) -> Array: ...
def bound_multipliers(
    points: Array,
    gradients: Array,
    balls: Array,
    l1: Array,
    l2: Array,
    lower: Array,
    upper: Array,
    binding: Array,
) -> None: ...

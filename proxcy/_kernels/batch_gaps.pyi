from proxcy._typing import Array

def certify(
    points: Array,
    gradients: Array,
    prices: Array,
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
def bound_prices(
    points: Array,
    slopes: Array,
    balls: Array,
    l1: Array,
    l2: Array,
    lower: Array,
    upper: Array,
    binding: Array,
) -> None: ...

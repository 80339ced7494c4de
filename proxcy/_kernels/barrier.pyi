from proxcy._typing import Array

def predict(slack: Array, multiplier: Array, direction: Array) -> tuple[float, float]: ...
def correct(
    slack: Array,
    multiplier: Array,
    direction: Array,
    target: float,
    trust: float,
    change: Array,
    correction: Array,
) -> None: ...
def complete(slack: Array, multiplier: Array, direction: Array, change: Array) -> float: ...
def advance(
    slack: Array,
    multiplier: Array,
    direction: Array,
    change: Array,
    step_length: float,
    curvature: Array,
) -> float: ...

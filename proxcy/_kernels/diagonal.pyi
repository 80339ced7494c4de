from typing import TypeAlias

from proxcy._typing import Array

_Values: TypeAlias = Array | float | None

def prox(
    x: Array,
    d: _Values = None,
    *,
    l1: _Values = None,
    ridge: _Values = None,
    lower: _Values = None,
    upper: _Values = None,
    total: float | None = None,
    l1_radius: float | None = None,
    l2_radius: float | None = None,
    guess: float = 0,
) -> tuple[Array, float]: ...
def group_prox(
    x: Array,
    d: _Values,
    starts: Array,
    members: Array | None,
    weights: _Values,
    *,
    l1: _Values = None,
    ridge: _Values = None,
    lower: _Values = None,
    upper: _Values = None,
) -> Array: ...

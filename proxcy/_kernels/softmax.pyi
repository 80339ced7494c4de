from proxcy._typing import Array

def evaluate(
    eta: Array, levels: Array, labels: Array, weights: Array
) -> tuple[Array, Array, Array, Array]: ...

import numpy as np
import pytest

import proxcy
from proxcy import ConstrainedLeastSquares

CLASHES = [
    ({"bounds": (0, 0.2), "sum_to": 1}, {"bounds", "sum_to"}),
    ({"bounds": (0, 0.25 - 1e-10), "sum_to": 1}, {"bounds", "sum_to"}),
    ({"bounds": (1, None), "l1_radius": 3}, {"bounds", "l1_radius"}),
    ({"bounds": (1, None), "l2_radius": 1.9}, {"bounds", "l2_radius"}),
    ({"penalty_weights": np.inf, "sum_to": 1}, {"penalty_weights", "sum_to"}),
    ({"sum_to": 2, "l1_radius": 1}, {"sum_to", "l1_radius"}),
    ({"sum_to": 2, "l2_radius": 0.99}, {"sum_to", "l2_radius"}),
    (
        {"A_eq": [[1, 0, 0, 0], [0, 1, 1, 0], [0, 2, 2, 0]], "b_eq": [1, 1, 3]},
        {"A_eq[1]", "A_eq[2]"},
    ),
    ({"A_eq": [[0, 0, 0, 0]], "b_eq": [1]}, {"A_eq[0]"}),
    (
        {"monotone": "increasing", "A_ub": [[0, 1, 0, 0], [-1, 0, 0, 1]], "b_ub": [5, -1]},
        {"monotone", "A_ub[1]"},
    ),
]


@pytest.mark.parametrize("keywords, names", CLASHES)
@pytest.mark.parametrize("solver", ["proximal_newton", "admm"])
@pytest.mark.parametrize("max_iter", [1, None])
def test_a_clash_is_proved_and_named(keywords, names, solver, max_iter):
    X = np.random.default_rng(0).standard_normal((9, 4))
    model = ConstrainedLeastSquares(solver=solver, max_iter=max_iter, **keywords)
    with pytest.raises(proxcy.InfeasibleError) as caught:
        model.fit(X, X[:, 0])
    assert set(caught.value.constraints) == names


@pytest.mark.parametrize(
    "keywords",
    [{"bounds": (0, 0.1), "sum_to": 1}, {"sum_to": 1, "l1_radius": 1, "bounds": (0.1, 1)}],
)
def test_a_single_feasible_point_is_found(keywords):
    X = np.random.default_rng(0).standard_normal((30, 10))
    assert ConstrainedLeastSquares(**keywords).fit(X, X[:, 0]).coef_ == pytest.approx(
        0.1, rel=1e-14
    )

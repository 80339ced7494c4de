"""A limit that is zero but for round-off contradicts nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxcy
from proxcy import functions as F

ZERO = 0.3 - 0.1 * 3
TARGET = np.array([-1.0, -1.0, 1.0])
CASES = [
    ({"A_eq": [[-1, 1, -1], [-1, 0, 1]], "b_eq": [1, ZERO]}, [0, 1, 0]),
    ({"A_eq": [[1, 1, 0], [0, 0, 1]], "b_eq": [ZERO, 1]}, [0, 0, 1]),
    ({"A_ub": [[1, 1, 0]], "b_ub": [ZERO]}, [0, 0, 1]),
    ({"A_ub": [[0, 0, 1], [0, 0, -1]], "b_ub": [0.3, -0.1 * 3]}, [0, 0, 0.3]),
    ({"A_eq": [[0, 0, 1], [0, 0, 1]], "b_eq": [0, ZERO]}, [0, 0, 0]),
    ({"A_ub": [[0, 0, 0], [0, 0, 1]], "b_ub": [ZERO, 0.5]}, [0, 0, 0.5]),
]


@pytest.mark.filterwarnings("ignore:alpha has no effect")
@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize(
    "limits, expected",
    [
        *CASES,
        ({"sum_to": ZERO}, [0, 0, 0]),
        ({"bounds": (0, [1, 1, ZERO])}, [0, 0, 0]),
        ({"bounds": ([0, 0, 0.1 * 3], 0.3)}, [0, 0, 0.3]),
    ],
)
def test_estimators(solver, limits, expected):
    model = proxcy.ConstrainedLeastSquares(bounds=(0, None), fit_intercept=False, solver=solver)
    model.set_params(**limits)
    assert_allclose(model.fit(np.eye(3), TARGET).coef_, expected, atol=1e-12)
    assert_allclose(model.fit(np.eye(3), np.tile(TARGET, (4, 1)).T).coef_[3], expected, atol=1e-12)
    path = proxcy.regularization_path(model, np.eye(3), TARGET, alphas=[1e-13, 0])
    assert_allclose(path.coefs, [expected] * 2, atol=1e-12)


@pytest.mark.parametrize("limits, expected", CASES)
def test_a_polyhedron(limits, expected):
    region = F.Polyhedron(lower=0, **limits)
    assert_allclose(region.prox(TARGET), expected, atol=1e-12)
    assert region(region.prox(TARGET)) == 0
    found = proxcy.minimize(F.LeastSquares(np.eye(3), TARGET), region)
    assert_allclose(found.x, expected, atol=1e-12)


@pytest.mark.parametrize(
    "region",
    [
        lambda: F.Box(0, ZERO),
        lambda: F.NonNegative() + F.Box(None, ZERO),
        lambda: F.CappedSimplex(ZERO, 0, 1),
        lambda: F.Affine(np.vstack([np.eye(3), np.eye(3)[0]]), [0, 0, 0, ZERO]),
    ],
)
def test_other_sets(region):
    assert_allclose(region().prox(TARGET), 0, atol=1e-15)


@pytest.mark.parametrize(
    "x_unit, y_unit, total", [(1, 1e-20, -1e-20), (1e-21, 1, -1), (1, 1, -1e-9)]
)
def test_a_real_contradiction_stands_in_any_units(x_unit, y_unit, total):
    model = proxcy.ConstrainedLeastSquares(bounds=(0, None), sum_to=total, fit_intercept=False)
    with pytest.raises(proxcy.InfeasibleError):
        model.fit(x_unit * np.eye(3), y_unit * TARGET)


def test_a_small_target_does_not_make_round_off_count():
    """Daily returns are small, but the limits were worked out beside a total of 1."""
    model = proxcy.ConstrainedLeastSquares(bounds=(0, None), fit_intercept=False, **CASES[1][0])
    assert_allclose(model.fit(np.eye(3), 1e-6 * TARGET).coef_, [0, 0, 1], atol=1e-12)

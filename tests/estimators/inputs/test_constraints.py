"""The constraint keywords: their forms, their multipliers and their errors."""

import itertools

import numpy as np
import pandas as pd
import pytest
from regressions import MODELS, assert_optimal, changed, every_solver, sample
from scipy import sparse
from scipy.optimize import Bounds, nnls

from proxcy import ConstrainedLeastSquares, InfeasibleError

X, y = sample(ConstrainedLeastSquares())
FRAME = pd.DataFrame(X, columns=list("abcdef"))
KEYWORDS = {
    "bounds": {"bounds": (-0.3, 0.45)},
    "sum_to": {"sum_to": 0.2},
    "l1_radius": {"l1_radius": 0.9},
    "l2_radius": {"l2_radius": 0.5},
    "monotone": {"monotone": "decreasing"},
    "A_eq": {"A_eq": np.array([[1.0, 2, 0, 0, 0, 1]]), "b_eq": [0.3]},
    "A_ub": {"A_ub": sparse.csr_array(np.eye(2, 6) - np.eye(2, 6, 2)), "b_ub": [0.4, 0.4]},
}
MIXES = [*itertools.combinations(KEYWORDS, 1), *itertools.combinations(KEYWORDS, 2), (*KEYWORDS,)]


def constrained(mix, **settings):
    keywords = {key: value for name in mix for key, value in KEYWORDS[name].items()}
    return ConstrainedLeastSquares(0.02, 0.6, tol=1e-12, **keywords, **settings)


@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize("mix", MIXES, ids="+".join)
def test_optimum_and_multipliers_agree_with_cvxpy(mix, solver):
    model = constrained(mix, solver=solver).fit(X, y)
    solved = assert_optimal(model, X, y)
    assert model.multipliers_.keys() == model.binding_.keys() == set(mix)
    for name in mix:
        assert np.all(model.binding_[name] | (np.abs(model.multipliers_[name]) < 1e-9))
        if len(mix) == 1 or not {"monotone", "l1_radius"} >= {*mix} and len(mix) == 2:
            *lower, upper = (constraint.dual_value for constraint in solved[name])
            assert model.multipliers_[name] == pytest.approx(upper - sum(lower), abs=2e-3)


def test_a_multiplier_is_the_rate_at_which_the_objective_falls():
    def solve(total):
        model = ConstrainedLeastSquares(bounds=(0, None), sum_to=total).fit(X, y)
        return np.mean((model.predict(X) - y) ** 2) / 2, model.multipliers_["sum_to"]

    assert solve(0.5)[1] == pytest.approx((solve(0.499)[0] - solve(0.501)[0]) / 0.002)


@pytest.mark.parametrize("mix", [("bounds", "sum_to"), ("monotone", "A_ub"), (*KEYWORDS,)])
@pytest.mark.parametrize("count", [2, 7])
def test_many_targets_equal_one_at_a_time(mix, count):
    Y = y[:, None] + np.random.default_rng(0).normal(size=(len(y), count))
    weights = 1 + np.arange(len(y)) % 3
    model = constrained(mix).fit(X, Y, weights)
    for k in 0, -1:
        one = constrained(mix).fit(X, Y[:, k], weights)
        assert model.predict(X)[:, k] == pytest.approx(one.predict(X), abs=1e-6)
        for name in mix:
            assert np.all(model.binding_[name][k] == one.binding_[name])
            assert model.multipliers_[name][k] == pytest.approx(one.multipliers_[name], abs=1e-5)


@pytest.mark.parametrize("solver", ["proximal_newton", "admm"])
@pytest.mark.parametrize("order, sign", [("increasing", 1), ("decreasing", -1)])
@pytest.mark.parametrize("seed", range(4))
def test_monotone_is_exact_beside_bounds_zeros_and_a_sum(seed, order, sign, solver):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 30)) * 10 ** rng.uniform(-1, 1, 30)
    b = A @ np.linspace(-1, 1.5, 30)[::sign] + rng.normal(size=40)
    model = ConstrainedLeastSquares(
        1.0, monotone=order, bounds=(-0.7, 0.9), sum_to=3, solver=solver
    )
    w = model.fit(A, b).coef_
    steps = sign * np.diff(w)
    assert ((steps == 0) | (steps > 1e-9)).all() and ((w == 0) | (np.abs(w) > 1e-9)).all()
    assert w.min() >= -0.7 and w.max() <= 0.9 and w.sum() == pytest.approx(3, abs=1e-12)
    assert (model.binding_["monotone"] == (steps == 0)).all()


def test_forms_of_bounds():
    lower, upper = [-np.inf, 0, *[-np.inf] * 4], [0.5, *[np.inf] * 5]
    expected = ConstrainedLeastSquares(bounds=(lower, upper)).fit(X, y).coef_
    assert expected[:2].tolist() == [0.5, 0]
    for data, bounds in [
        (X, Bounds(lower, upper)),
        (X, np.array([lower, upper])),
        (X, {0: (None, 0.5), 1: (0, None)}),
        (FRAME, {"a": (None, 0.5), "b": (0, None)}),
        (FRAME, (lower, pd.Series(upper, list("abcdef"))[::-1])),
    ]:
        assert ConstrainedLeastSquares(bounds=bounds).fit(data, y).coef_ == pytest.approx(expected)
    model = ConstrainedLeastSquares(bounds=Bounds(0), fit_intercept=False).fit(X, y)
    assert model.coef_ == pytest.approx(nnls(X, y)[0])


@every_solver
@pytest.mark.parametrize("bounds", [(0.25, 0.25), (0.5, 2), (-3, -1)])
def test_equal_bounds_and_boxes_without_zero(bounds, solver):
    for name in "constrained", "poisson":
        model = changed(MODELS[name], bounds=bounds, sum_to=None, solver=solver)
        data = sample(model)
        assert_optimal(model.fit(*data), *data)


@pytest.mark.parametrize("solver", ["proximal_newton", "admm"])
def test_repeated_dependent_and_empty_rows(solver):
    A = np.array([[1.0, 1, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0]])
    A = np.vstack([A, A[0], A[0] - 3 * A[1], np.zeros(6)])
    model = ConstrainedLeastSquares(A_eq=A, b_eq=A @ np.ones(6), solver=solver)
    assert_optimal(model.fit(X, y), X, y)
    model = ConstrainedLeastSquares(A_ub=np.ones((0, 6)), b_ub=[], solver=solver).fit(X, y)
    assert model.coef_ == pytest.approx(ConstrainedLeastSquares().fit(X, y).coef_, abs=1e-2)


@every_solver
@pytest.mark.parametrize("radius", ["l1_radius", "l2_radius"])
def test_a_ball_of_radius_zero(radius, solver):
    model = ConstrainedLeastSquares(solver=solver, **{radius: 0}).fit(X, y)
    assert not model.coef_.any() and model.binding_[radius]


@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize("name", ["constrained", "logistic"])
@pytest.mark.parametrize(
    "keywords, clash",
    [
        ({"bounds": (0, 0.1), "sum_to": 1}, {"bounds", "sum_to"}),
        ({"bounds": (1, 0)}, {"bounds"}),
        ({"sum_to": 2, "l1_radius": 1}, {"sum_to", "l1_radius"}),
        ({"bounds": (1, 2), "l2_radius": 1}, {"bounds", "l2_radius"}),
        ({"A_eq": np.ones((2, 6)), "b_eq": [0, 1]}, {"A_eq[0]", "A_eq[1]"}),
        ({"A_ub": np.ones(6), "b_ub": 0, "sum_to": 1}, {"A_ub[0]", "sum_to"}),
        ({"bounds": (1, 2), "penalty_weights": np.inf}, {"bounds", "penalty_weights"}),
    ],
)
def test_contradictions_are_named(keywords, clash, name, solver):
    model = type(MODELS[name])(solver=solver, **keywords)
    with pytest.raises(InfeasibleError) as caught:
        model.fit(*sample(model))
    assert set(caught.value.constraints) == clash
    assert all(culprit in str(caught.value) for culprit in clash)


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"bounds": [(0, 1)] * 6}, "zip"),
        ({"bounds": 0}, "bounds must be"),
        ({"bounds": ([0, 0], None)}, "each of the 6 features"),
        ({"bounds": (np.nan, 1)}, "bounds"),
        ({"bounds": {"z": (0, 1)}}, "column 'z'"),
        ({"bounds": {"a": 0}}, "pair"),
        ({"sum_to": np.inf}, "sum_to"),
        ({"l1_radius": -1}, "l1_radius"),
        ({"monotone": True}, "monotone"),
        ({"A_eq": np.ones((1, 6))}, "together"),
        ({"A_ub": np.ones((1, 5)), "b_ub": [1]}, "A_ub must have a column"),
        ({"A_ub": np.ones((1, 6)), "b_ub": [1, 2]}, "b_ub must have an entry"),
        ({"A_eq": np.full((1, 6), np.nan), "b_eq": [1]}, "A_eq must be finite"),
    ],
)
def test_malformed_constraints(keywords, words):
    with pytest.raises(ValueError, match=words):
        ConstrainedLeastSquares(**keywords).fit(FRAME, y)


@pytest.mark.parametrize("kind", ["eq", "ub"])
def test_the_columns_of_a_labelled_system_go_by_name(kind):
    X = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 3)), columns=list("abc"))
    system = {f"A_{kind}": pd.DataFrame([[1, 0, 0]], columns=list("cab")), f"b_{kind}": [-7]}
    model = ConstrainedLeastSquares(**system).fit(X, X.sum(axis=1))
    assert model.coef_[2] == pytest.approx(-7)


def test_a_list_of_pairs_is_not_taken_for_lower_and_upper():
    with pytest.raises(ValueError, match="list of pairs"):
        ConstrainedLeastSquares(bounds=[(0, 1), (0, 1)]).fit(np.eye(2), [1, 2])


@pytest.mark.parametrize(
    "keywords",
    [
        {"A_eq": np.full((1, 6), 1e200), "b_eq": [1e200]},
        {"A_ub": sparse.csr_array(np.full((1, 6), -1e-200)), "b_ub": [-1e-200]},
        {"l2_radius": 1e-180},
        {"l2_radius": 1e180},
    ],
)
def test_constraints_whose_squares_leave_float64_are_refused(keywords):
    with pytest.raises(ValueError, match="Rescale"):
        ConstrainedLeastSquares(**keywords).fit(X, y)


@pytest.mark.parametrize("count, column", [(1, 0), (2, 1), (400, 0), (400, 399)])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_hole_in_any_of_many_targets_is_refused(count, column, value):
    Y, weights = np.tile(y[:, None], count), np.arange(len(y))
    Y[0, column] = value
    with pytest.raises(ValueError, match="y must be finite"):
        ConstrainedLeastSquares(bounds=(0, None)).fit(X, Y, weights)

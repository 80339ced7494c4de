"""Fits from X'X and X'y, and from a file."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import proxcy as px


def problem(n=300, p=8):
    rng = np.random.default_rng(0)
    X = rng.normal(2, 1, (n, p))
    return X, X[:, :3] @ [1, -2, 0.5] + rng.normal(size=n)


def sums_of(X, y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return {
        "XtX": X.T * weights @ X,
        "Xty": X.T * weights @ y,
        "n_samples": weights.sum(),
        "yty": weights @ y**2,
        "X_sum": weights @ X,
        "y_sum": weights @ y,
    }


@pytest.mark.parametrize("with_yty", [True, False])
@pytest.mark.parametrize(
    "model",
    [
        px.Lasso(0.1),
        px.Lasso(0),
        px.ElasticNet(0.1, standardize=True),
        px.ElasticNet(0.1, standardize=True, fit_intercept=False),
        px.ConstrainedLeastSquares(bounds=(0, None), sum_to=1),
        px.GroupLasso(0.1, groups=2),
        px.GeneralizedLasso(0.1),
    ],
)
def test_sums_give_the_fit_to_the_rows(model, with_yty):
    X, y = problem()
    model, weights = clone(model).set_params(tol=1e-10), np.linspace(0, 0.01, len(y))
    sums = sums_of(X, y, weights) | ({} if with_yty else {"yty": None})
    found = px.fit_from_sums(clone(model), **sums)
    assert_allclose(found.predict(X), model.fit(X, y, weights).predict(X), atol=1e-6)
    assert found.converged_


def test_names_constant_columns_and_more_features_than_rows():
    X, y = problem(20, 40)
    X[:, 5] = 0.1
    frame = pd.DataFrame(X).add_prefix("x")
    found = px.fit_from_sums(px.Lasso(0.1), **sums_of(X, y) | {"XtX": frame.T @ frame})
    assert_allclose(found.predict(frame), px.Lasso(0.1).fit(X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("fault", ["exact", "collinear", "huge means"])
def test_sums_that_cannot_vouch_warn(fault):
    X, y = problem()
    if fault == "exact":
        y = X.sum(axis=1)
    elif fault == "collinear":
        X[:, 4] = X[:, 5] + 1e-9 * y
    else:
        X += 1e6
    with pytest.warns(ConvergenceWarning):
        assert not px.fit_from_sums(px.ConstrainedLeastSquares(), **sums_of(X, y)).converged_


@pytest.mark.parametrize(
    "change, message",
    [
        ({"X_sum": None}, "intercept needs"),
        ({"XtX": np.triu(np.ones((8, 8)))}, "symmetric"),
        ({"XtX": np.ones((7, 8))}, "XtX must have shape"),
        ({"Xty": np.full(8, np.nan)}, "Xty"),
        ({"n_samples": 0}, "n_samples"),
        ({"n_samples": 30}, "semidefinite"),
        ({"yty": 1.0}, "yty is less"),
    ],
)
def test_bad_sums_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        px.fit_from_sums(px.Lasso(), **sums_of(*problem()) | change)


@pytest.fixture(scope="module")
def on_disk(tmp_path_factory):
    X, y = problem(50_000, 250)
    folder = tmp_path_factory.mktemp("maps")
    for order in "CF":
        np.save(folder / f"{order}.npy", np.asarray(X, order=order))
    return X, y, folder


@pytest.mark.parametrize("model", [px.Lasso(0.01), px.LassoCV(alphas=5, cv=2, n_jobs=1)])
def test_a_memory_map_is_not_copied(on_disk, model):
    X, y, folder = on_disk
    wanted = clone(model).fit(X, y)
    for order in "CF":
        mapped = np.load(folder / f"{order}.npy", mmap_mode="r")
        tracemalloc.start()
        found = clone(model).fit(mapped, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 0.5 * X.nbytes, order
        assert_allclose(found.coef_, wanted.coef_, atol=1e-7)
        assert_allclose(getattr(found, "mse_path_", 0), getattr(wanted, "mse_path_", 0), rtol=1e-6)


def test_a_column_whose_variance_is_lost_is_not_taken_for_a_constant():
    X, y = problem()
    X[:, 1] += 1.7e9
    with pytest.warns(ConvergenceWarning, match="dwarf"):
        assert not px.fit_from_sums(px.Lasso(0.1), **sums_of(X, y)).converged_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constant", [0.1, 0.7, 1e9 / 3])
def test_a_constant_that_does_not_sum_exactly(constant):
    X, y = problem(n=20_000)
    X[:, 5] = constant
    model = px.fit_from_sums(px.Lasso(0), **sums_of(X, y) | {"X_sum": X.sum(axis=0)})
    assert_allclose(model.coef_, px.Lasso(0).fit(X, y).coef_, atol=1e-8)


def test_sums_in_float32_vouch_for_less():
    X, y = (array.astype(np.float32) for array in problem())
    weights = np.ones(len(y), np.float32)
    assert px.fit_from_sums(px.Lasso(0.1), **sums_of(X, y, weights)).converged_
    with pytest.warns(ConvergenceWarning, match="float64"):
        px.fit_from_sums(px.Lasso(0.1), **sums_of(X + 100, y, weights))


def returns(days, seed=0):
    sample = np.random.default_rng(seed).normal(5e-4, 0.02, (days, 40))
    return np.cov(sample.T), sample.mean(axis=0)


@pytest.mark.parametrize("days, ridge", [(5, 0), (20, 0), (20, 1e-11), (41, 0)])
@pytest.mark.parametrize("bounds, alpha", [((0, 0.2), 0), ((0, np.inf), 0), ((-1, 1), 1e-5)])
@pytest.mark.parametrize("appetite", [0, 0.05])
def test_mean_variance_on_few_days(days, ridge, bounds, alpha, appetite):
    C, means = returns(days)
    C, q, v = C + ridge * np.eye(40), appetite * means, cp.Variable(40)
    total = 1e4 * (cp.quad_form(v, cp.psd_wrap(C)) / 2 - q @ v + alpha * cp.norm1(v))
    rules = [v >= bounds[0], v <= min(bounds[1], 1), cp.sum(v) == 1]
    best = cp.Problem(cp.Minimize(total), rules).solve("CLARABEL")
    model = px.ConstrainedLeastSquares(alpha, bounds=bounds, sum_to=1, fit_intercept=False)
    for solver in "auto", "proximal_gradient", "admm":
        found = px.fit_from_sums(clone(model).set_params(solver=solver), C, q, 1)
        v.value = found.coef_
        assert found.converged_ and total.value <= best + 1e-6 * abs(best) + 1e-9, solver


@pytest.mark.parametrize("limits", [{}, {"sum_to": 1}, {"bounds": (0, None)}, {"alpha": 1e-6}])
def test_riskless_profit_without_limit_is_named(limits):
    model = px.ConstrainedLeastSquares(fit_intercept=False, **limits)
    with pytest.warns(ConvergenceWarning, match="without bound"):
        assert not px.fit_from_sums(model, *returns(5), 1).converged_


def mean_variance(C, q, rules):
    """The optimum by CVXPY under ``rules(v)``, and the objective, both in basis points."""
    v = cp.Variable(len(q))
    total = 1e4 * (cp.quad_form(v, cp.psd_wrap(C)) / 2 - q @ v)
    best = cp.Problem(cp.Minimize(total), [cp.sum(v) == 1, *rules(v)]).solve("CLARABEL")
    return best, lambda w: 1e4 * (w @ C @ w / 2 - q @ w)


@pytest.mark.parametrize("days", [5, 20])
def test_a_singular_covariance_in_float32(days):
    C, means = returns(days)
    best, objective = mean_variance(C, 0.05 * means, lambda v: [v >= 0])
    model = px.ConstrainedLeastSquares(bounds=(0, None), sum_to=1, fit_intercept=False)
    px.fit_from_sums(model, np.float32(C), np.float32(0.05 * means), 1)
    assert model.converged_ and objective(model.coef_) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("with_yty", [True, False])
def test_weighted_float32_sums_of_fewer_rows_than_features(with_yty):
    X, y = problem(20, 50)
    X, weights = X - 2, np.linspace(1, 2, 20)
    sums = sums_of(*map(np.float32, (X, y, weights)))
    found = px.fit_from_sums(px.Lasso(0.3), **sums | ({} if with_yty else {"yty": None}))
    assert_allclose(found.coef_, px.Lasso(0.3).fit(X, y, sample_weight=weights).coef_, atol=1e-4)


def test_an_indefinite_matrix_is_refused_in_float32_too():
    with pytest.raises(ValueError, match="semidefinite"):
        px.fit_from_sums(
            px.Lasso(fit_intercept=False), np.float32([[1, 1.001], [1.001, 1]]), [1, 1], 1
        )


@pytest.mark.parametrize("cash_return, shift", [(5e-5, 0), (0, 0), (0, -1)])
@pytest.mark.parametrize("radius", [1, 1.6])
def test_cash_whose_variance_is_round_off(cash_return, shift, radius):
    rng = np.random.default_rng(1)
    sample = rng.normal(5e-4, 0.02, (20, 40)) + rng.normal(0, 0.01, (20, 1))
    sample[:, 0] = 1e-3
    C, q = np.cov(sample.T), np.r_[cash_return, 0.05 * sample.mean(axis=0)[1:] + shift]
    assert 0 < C[0, 0] < 1e-30
    best, objective = mean_variance(C, q, lambda v: [cp.norm1(v) <= radius])
    limits = {"bounds": (0, None)} if radius == 1 else {"l1_radius": radius}
    model = px.ConstrainedLeastSquares(sum_to=1, fit_intercept=False, **limits)
    assert px.fit_from_sums(model, C, q, 1).converged_
    assert objective(model.coef_) == pytest.approx(best, rel=1e-6, abs=1e-7)


def test_a_feature_in_tiny_units_is_not_taken_for_cash():
    X, y = problem()
    units = np.r_[1e-16, np.ones(7)]
    model = px.fit_from_sums(
        px.Lasso(0, fit_intercept=False), (X * units).T @ (X * units), y @ X * units, len(y)
    )
    assert_allclose(model.coef_ * units, np.linalg.lstsq(X, y)[0], atol=1e-8)

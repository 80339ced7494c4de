"""Extreme scales and degenerate data. Any warning fails a test."""

import numpy as np
import pytest
from random_problems import draw
from regressions import MODELS, assert_optimal, changed, every_model, every_solver, sample
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import proxcy

pytestmark = pytest.mark.filterwarnings("error")
SQUARES = ["lasso", "net", "constrained", "group", "fused"]


def on(name, solver, **parameters):
    """The fused lasso has no exact prox for proximal gradient."""
    able = (name, solver) != ("fused", "proximal_gradient")
    return changed(MODELS[name], solver=solver if able else "auto", **parameters)


@every_solver
@pytest.mark.parametrize("name", ["lasso", "group", "fused"])
@pytest.mark.parametrize("x_unit, y_unit", [(1e-21, 1e-8), (1.0, 1e-9), (1e12, 1e3)])
def test_units_change_only_the_units_of_the_answer(name, solver, x_unit, y_unit):
    model = on(name, solver, tol=1e-12)
    X, y = sample(model)
    expected = model.fit(X, y).coef_
    model.alpha *= x_unit * y_unit
    found = model.fit(x_unit * X, y_unit * y).coef_ * x_unit / y_unit
    assert found == pytest.approx(expected, abs=1e-5) and ((found == 0) == (expected == 0)).all()


@every_solver
@pytest.mark.parametrize("unit", [1, 1e7])
def test_two_rows_on_the_simplex(solver, unit):
    X, y = unit * np.array([[60, 90, 120], [30, 120, 90]]), unit * np.array([67.5, 60])
    model = proxcy.ConstrainedLeastSquares(
        bounds=(0, None), sum_to=1, fit_intercept=False, solver=solver
    ).fit(X, y)
    assert model.coef_ == pytest.approx([0.675, 0.325, 0], abs=1e-4) and model.coef_[2] == 0


@every_solver
@pytest.mark.parametrize("name", ["lasso", "logistic"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
def test_float32_with_large_scales_and_unix_times(name, solver, container):
    model = on(name, solver, standardize=True, tol=1e-10)
    X, y = sample(model)
    X = (X * np.geomspace(1e5, 1e9, 6) + [1.7e9, 0, 0, 0, 0, 0]).astype(np.float32)
    exact = changed(model).fit(X.astype(float), y)
    model.fit(container(X), y)
    assert model.coef_ == pytest.approx(exact.coef_, rel=1e-4, abs=0)
    assert model.predict(container(X)) == pytest.approx(exact.predict(X), abs=1e-4)


@pytest.mark.parametrize("tol, dtype", [(1e-6, np.float32), (1e-18, np.float64)])
def test_the_gap_covers_the_rounding_to_float32(tol, dtype):
    X, y = sample(proxcy.Lasso())
    y = X @ np.arange(6) / 3
    single = proxcy.Lasso(1e-6, tol=tol).fit(X.astype(np.float32), y)
    double = proxcy.Lasso(1e-6, tol=0).fit(X, y)
    value, best = (
        np.mean((m.predict(X) - y) ** 2) / 2 + 1e-6 * np.abs(m.coef_).sum(dtype=float)
        for m in (single, double)
    )
    assert single.coef_.dtype == dtype
    assert value - best <= single.dual_gap_ + 1e-20


@every_solver
@pytest.mark.parametrize("name", MODELS)
def test_duplicate_zero_constant_and_dummy_columns(name, solver):
    model = on(name, solver)
    X, y = sample(model)
    X = np.c_[X[:, :2], X[:, 0], np.zeros(60), np.full(60, 7.0), np.eye(3)[np.arange(60) % 3]]
    assert_optimal(model.fit(X, y), X, y)
    assert_optimal(model.set_params(alpha=0).fit(X, y), X, y)
    assert np.isfinite(model.set_params(alpha=0.1, standardize=True).fit(X, y).coef_).all()


@every_solver
def test_more_features_than_rows_and_no_penalty(solver):
    X, y = sample(proxcy.Lasso(), n=10, p=25)
    assert proxcy.Lasso(0, solver=solver).fit(X, y).predict(X) == pytest.approx(y, abs=1e-9)


def test_auto_takes_the_least_of_many_exact_fits():
    X, y = sample(proxcy.Lasso(), n=10, p=25)
    least = np.linalg.pinv((X - X.mean(0)) / X.std(0), 1e-10) @ y / X.std(0)
    assert proxcy.ConstrainedLeastSquares().fit(X, y).coef_ == pytest.approx(least)


@every_solver
@pytest.mark.parametrize(
    "settings, ridge", [({"alpha": 0}, 0), ({"l1_ratio": 0}, 1), ({"penalty_weights": 0}, 0)]
)
def test_least_squares_and_ridge(settings, ridge, solver):
    X, y = sample(proxcy.Lasso())
    model = proxcy.ElasticNet(solver=solver, tol=1e-13, **settings).fit(X, y)
    Z = X - X.mean(0)
    expected = np.linalg.solve(Z.T @ Z + ridge * len(y) * np.eye(6), Z.T @ y)
    assert model.converged_ and model.coef_ == pytest.approx(expected, abs=1e-6)


@every_solver
@pytest.mark.parametrize("name", SQUARES + ["huber"])
def test_constant_targets_one_row_and_one_column(name, solver):
    model = on(name, solver, **({"sum_to": 0} if name == "constrained" else {}))
    X, y = sample(model)
    for rows, level in (60, 0.0), (60, 0.1), (1, 3.0):
        model.fit(X[:rows], np.full(rows, level))
        assert not model.coef_.any() and model.intercept_ == pytest.approx(level, abs=1e-15)
    model = type(model)(alpha=0, solver=solver, tol=1e-12).fit(X[:, :1], 2 * X[:, 0] + 1)
    assert model.coef_ == pytest.approx([2])


@every_solver
@pytest.mark.parametrize("name", MODELS)
def test_every_feature_dropped(name, solver):
    model = on(
        name, solver, penalty_weights=np.inf, **{"sum_to": 0} if name == "constrained" else {}
    )
    assert not model.fit(*sample(model)).coef_.any()


@every_solver
@pytest.mark.parametrize("name", MODELS)
def test_zero_tolerance_ends_at_round_off(name, solver):
    model = on(name, solver, tol=0)
    assert model.fit(*sample(model)).dual_gap_ < 1e-12


@every_model
def test_fits_repeat_bit_for_bit_under_load(model):
    from concurrent.futures import ThreadPoolExecutor

    X, y = sample(model, n=200, p=40)
    with ThreadPoolExecutor(3) as pool:
        coefs = list(pool.map(lambda _: changed(model).fit(X, y).coef_.tobytes(), range(4)))
    assert len(set(coefs)) == 1


@every_solver
def test_counts_into_the_millions_on_unscaled_columns(solver):
    rng = np.random.default_rng(0)
    Z, units = rng.normal(size=(200, 3)), np.array([1e-3, 1, 1e4])
    y = rng.poisson(np.exp(6 + Z @ [3, -2, 1]))
    assert y.min() == 0 and y.max() > 1e6
    model = proxcy.SparsePoissonRegressor(1e-3, solver=solver).fit(Z * units + [0, 100, 0], y)
    assert model.coef_ * units == pytest.approx([3, -2, 1], abs=5e-3)


@every_solver
@pytest.mark.parametrize("classes", [2, 3])
def test_separation_is_named(solver, classes):
    X, y = np.arange(12.0)[:, None], np.arange(12) // (12 // classes)
    with pytest.warns(ConvergenceWarning, match="separation.*alpha > 0"):
        model = proxcy.SparseLogisticRegression(0, solver=solver).fit(X, y)
    assert model.n_iter_ < 1000 and (model.predict(X) == y).all()


@pytest.mark.parametrize("name", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("alpha, unit", [(0.01, 1.0), (0.0, 1e-30)])
def test_an_absurd_outlier_is_an_error(name, container, alpha, unit):
    X, y = sample(MODELS[name])
    X[7, 1] = 1e100
    with pytest.raises(ValueError, match="Column 1 of X has outliers"):
        changed(MODELS[name], alpha=alpha).fit(container(unit * X), y)


def test_tails_too_small_to_matter_are_no_outliers():
    x = np.linspace(0, 30, 90)
    bumps = np.exp(-((x[:, None] - [5, 15, 25]) ** 2))
    y = np.sin(x) > 0
    assert_optimal(proxcy.SparseLogisticRegression().fit(bumps, y), bumps, 1.0 * y)


@pytest.mark.parametrize(
    "name, y, weights, words",
    [
        ("logistic", [1, 1, 1], None, "one class"),
        ("logistic", [0, 1, 1], [0, 1, 1], "one class"),
        ("logistic", [0.5, 1, 2], None, "continuous"),
        ("logistic", ["a", None, "b"], None, "missing labels"),
        ("poisson", [1, -1, 2], None, "negative"),
        ("poisson", [0, 0, 0], None, "Every count in y is zero"),
    ],
)
def test_targets_that_have_no_fit(name, y, weights, words):
    with pytest.raises(ValueError, match=words):
        changed(MODELS[name]).fit(np.eye(3), y, weights)


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 1], ["a", "b", "c"]])
def test_labels_are_kept(labels):
    y = np.repeat(labels, 3)[::-1]
    X = y[:, None] == labels
    model = proxcy.SparseLogisticRegression().fit(X, y.tolist())
    assert model.classes_.tolist() == labels
    assert model.predict(X).dtype == y.dtype and (model.predict(X) == y).all()


@every_solver
@pytest.mark.parametrize("name", MODELS)
def test_a_warm_start_in_other_units(name, solver):
    model = on(name, solver, warm_start=True)
    X, y = sample(model)
    X = np.c_[X, X[:, 0], np.eye(3)[np.arange(60) % 3]]
    expected = model.fit(X, y).predict(X), model.coef_.flat[1]
    for size in 1e8, 1e17, 1e200:
        model.coef_ = size * np.array([1.0, 0, 0, 0, 0, 0, -1, 1, 1, 1])
        assert model.fit(X, y).predict(X) == pytest.approx(expected[0], abs=1e-3)
        assert model.coef_.flat[1] == pytest.approx(expected[1], abs=1e-3)


def test_far_starts_of_paths_and_several_targets():
    X, y = sample(proxcy.Lasso())
    X, far = np.c_[X, X[:, 0]], 1e17 * np.array([1.0, 0, 0, 0, 0, 0, -1])
    cold = proxcy.lasso_path(X, y, alphas=[0.1])[1]
    assert np.array_equal(proxcy.lasso_path(X, y, alphas=[0.1], coef_init=far)[1], cold)
    model = proxcy.Lasso(0.1, fit_intercept=False, warm_start=True)
    model.coef_ = np.array([far, far])
    assert model.fit(X, np.c_[y, y]).predict(X) == pytest.approx(X @ cold.repeat(2, 1), abs=1e-5)


@every_solver
@pytest.mark.parametrize("settings", [{}, {"alpha": 0}, {"l1_ratio": 0}, {"bounds": (-5, 5)}])
def test_huber_ignores_how_far_an_outlier_is(settings, solver):
    model = on("huber", solver, **settings)
    X, y = sample(model)
    y[:2] = 50, -50
    expected = changed(model, tol=1e-12).fit(X, y).coef_
    for size in 1e10, 9.97e36:
        y[:2] = size, -size
        assert model.fit(X, y).coef_ == pytest.approx(expected, abs=5e-3)


def test_huber_follows_a_far_value_that_a_feature_explains():
    X, y = sample(MODELS["huber"])
    X[0, 0], y[:2] = 1e5, (1e5, 50)
    expected = changed(MODELS["huber"], tol=1e-12).fit(X, y)
    y[1] = 1e30
    model = changed(MODELS["huber"]).fit(X, y)
    assert model.predict(X[:1]) == pytest.approx(1e5, abs=0.5)
    assert model.coef_ == pytest.approx(expected.coef_, abs=5e-3)


def test_huber_cross_validates_past_a_fill_value():
    X, y = sample(MODELS["huber"])
    search = proxcy.PathCV(MODELS["huber"], alphas=6, eps=0.01, cv=3)
    near, far = (changed(search).fit(X, np.r_[size, y[1:]]) for size in (50, 9.97e36))
    assert far.alpha_ == pytest.approx(near.alpha_) and far.alpha_ < far.alphas_[0]
    assert far.coef_ == pytest.approx(near.coef_, abs=5e-3)


@pytest.mark.parametrize("name", MODELS)
def test_rows_without_weight_may_hold_anything_finite(name):
    X, y = sample(MODELS[name])
    expected = changed(MODELS[name]).fit(X[4:], y[4:]).coef_
    X[:4] *= 1e17
    y[:4] = y[:4] if name == "logistic" else 1e17
    found = changed(MODELS[name]).fit(X, y, np.arange(60) >= 4).coef_
    assert found == pytest.approx(expected, abs=1e-3)


@every_solver
def test_an_overflowing_poisson_mean_proves_nothing(solver):
    model = on("poisson", solver, alpha=0, fit_intercept=False, max_iter=50)
    X, y = sample(model)
    with pytest.warns(ConvergenceWarning):
        model.fit(np.c_[X, np.ones(60)], y, offset=400)


def test_saturated_rows_under_stiff_equalities():
    problem = draw(231, "logistic")
    model = proxcy.SparseLogisticRegression(**problem.arguments())
    data = problem.stored_X(float), problem.y, problem.sample_weight
    expected = changed(model, solver="admm").fit(*data).coef_
    assert model.fit(*data).coef_ == pytest.approx(expected, rel=1e-3)


@every_solver
def test_poisson_rates_in_tiny_units(solver):
    model = on("poisson", solver, max_iter=300)
    X, y = sample(model)
    expected = changed(model).fit(X, y).coef_
    model.alpha *= 1e-12
    assert model.fit(X, 1e-12 * y).coef_ == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("delta, unit", [(1e300, 1.0), (1e20, 1.0), (1.0, 1e-30)])
def test_a_threshold_that_is_never_reached_gives_least_squares(delta, unit):
    X, y = sample(proxcy.Lasso())
    expected = np.linalg.lstsq(X - X.mean(axis=0), y, rcond=None)[0]
    model = proxcy.SparseHuberRegressor(0, delta=delta).fit(X, unit * y)
    assert model.coef_ / unit == pytest.approx(expected)


@pytest.mark.parametrize("name", ["logistic", "poisson", "huber"])
def test_the_largest_alpha(name):
    assert not changed(MODELS[name], alpha=1e308).fit(*sample(MODELS[name])).coef_.any()


def test_counts_offsets_and_classes_beyond_float64_are_refused():
    X, y = sample(MODELS["poisson"])
    with pytest.raises(ValueError, match="Rescale"):
        proxcy.SparsePoissonRegressor(0).fit(X, 1e-300 * y)
    with pytest.raises(ValueError, match="log of the exposure"):
        proxcy.SparsePoissonRegressor(0).fit(X, y, offset=np.where(y, 0, -1e30))
    with pytest.raises(ValueError, match="outweighs"):
        proxcy.SparseLogisticRegression(0).fit(X, y > 1, np.where(y > 1, 1e-200, 1))


@pytest.mark.parametrize("unit", [1e-200, 1e200, 1e308])
def test_class_weights_in_any_units(unit):
    X, y = sample(MODELS["poisson"])
    for plain, scaled in [("balanced", "balanced"), ({0: 0.5, 1: 1}, {0: unit / 2, 1: unit})]:
        expected = proxcy.SparseLogisticRegression(class_weight=plain).fit(X, y > 1).coef_
        model = proxcy.SparseLogisticRegression(class_weight=scaled).fit(X, y > 1, unit)
        assert model.coef_ == pytest.approx(expected)


@pytest.mark.parametrize("name", ["group", "fused"])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_alpha_and_the_penalty_weights_trade_units(name, unit):
    model = changed(MODELS[name], tol=1e-12)
    X, y = sample(model)
    scaled = changed(model, alpha=model.alpha / unit, penalty_weights=unit).fit(X, y)
    assert scaled.coef_ == pytest.approx(model.fit(X, y).coef_, abs=1e-6)

"""Every estimator reaches the optimum of the objective that it documents."""

import cvxpy as cp
import numpy as np
import pytest
from regressions import MODELS, assert_optimal, changed, every_model, every_solver, sample
from scipy import sparse
from sklearn import linear_model
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning

import proxcy
from proxcy._numerics import memory

CONSTRAINTS = {
    "box": {"bounds": (-0.2, 0.5)},
    "capped simplex": {"bounds": (0, 0.4), "sum_to": 1},
    "ball": {"l1_radius": 0.7},
    "rows": {"monotone": "decreasing", "A_ub": np.eye(2, 6), "b_ub": [0.3, 0.3], "l2_radius": 0.4},
}


def fit(model, X, y, *arguments):
    """Proximal gradient may decline, if it names the solvers that would not."""
    rows = isinstance(model, proxcy.GeneralizedLasso) or getattr(model, "monotone", None)
    if rows and model.solver == "proximal_gradient":
        with pytest.raises(ValueError, match="'proximal_newton' or 'admm'"):
            model.fit(X, y)
        model.solver = "auto"
    model.fit(X, y, *arguments)
    assert model.solver in ("auto", model.solver_)
    return model


@every_solver
@every_model
@pytest.mark.parametrize("elaborate", [False, True])
def test_agrees_with_cvxpy(model, solver, elaborate):
    X, y = sample(model)
    model, weights = changed(model, solver=solver), None
    if elaborate:
        X, weights = sparse.csr_array(X * [1, 5, 0.2, 1, 3, 1]), np.arange(len(y)) % 4 / 2
        model.set_params(standardize=True, penalty_weights=[0, 2, 1, np.inf, 0.5, 1])
    assert_optimal(fit(model, X, y, weights), X, y, weights)


@every_solver
@pytest.mark.parametrize("name", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize("constraints", CONSTRAINTS.values(), ids=list(CONSTRAINTS))
def test_constrained_glm_agrees_with_cvxpy(name, constraints, solver):
    model = changed(MODELS[name], solver=solver, l1_ratio=0.7, **constraints)
    X, y = sample(model)
    assert_optimal(fit(model, X, y), X, y)


@every_model
def test_without_an_intercept(model):
    X, y = sample(model)
    model = changed(model, fit_intercept=False).fit(X, y)
    assert not np.any(model.intercept_)
    assert_optimal(model, X, y)


@every_solver
@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.parametrize("columns", [(), (1,), (4,)])
def test_agrees_with_scikit_learn(name, solver, columns):
    X, y = sample(proxcy.Lasso())
    y = np.multiply.outer(y, np.arange(1, 5)[: columns[0]] if columns else 1)
    settings = {"alpha": 0.05, "tol": 1e-13, "positive": columns == (4,)}
    ours = getattr(proxcy, name)(solver=solver, **settings).fit(X, y)
    theirs = getattr(linear_model, name)(**settings).fit(X, y)
    for attribute in "coef_", "intercept_", "dual_gap_", "n_iter_", "sparse_coef_":
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
    assert ours.coef_ == pytest.approx(theirs.coef_, abs=1e-6)
    assert ours.predict(X) == pytest.approx(theirs.predict(X), abs=1e-5)


def test_poisson_offset_and_score():
    X, y = sample(proxcy.SparsePoissonRegressor())
    offset = np.linspace(-1, 1, len(y))
    assert_optimal(changed(MODELS["poisson"]).fit(X, y, offset=offset), X, y, offset=offset)
    ours = proxcy.SparsePoissonRegressor(0.1, 0.0, tol=1e-12).fit(X, y)
    theirs = linear_model.PoissonRegressor(alpha=0.1, tol=1e-10).fit(X, y)
    assert ours.score(X, y, y + 1) == pytest.approx(theirs.score(X, y, y + 1))


def test_the_huber_threshold_follows_the_units_of_y():
    X, y = sample(proxcy.SparseHuberRegressor())
    one = proxcy.SparseHuberRegressor(0.05, tol=1e-12).fit(X, y)
    other = proxcy.SparseHuberRegressor(0.05e9, tol=1e-12).fit(X, 1e9 * y + 3e9)
    assert one.delta_ == pytest.approx(1.345 * 1.4826 * np.median(np.abs(y - np.median(y))))
    assert other.coef_ == pytest.approx(1e9 * one.coef_, rel=1e-5)


@every_solver
def test_multinomial_agrees_with_cvxpy(solver):
    X, y = load_iris(return_X_y=True)
    X, y = X[::2], y[::2]
    model = proxcy.SparseLogisticRegression(0.02, 0.8, solver=solver).fit(X, y)
    W, b = cp.Variable((3, 4)), cp.Variable((1, 3))
    eta = X @ W.T + np.ones((len(y), 1)) @ b
    loss = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], eta))
    penalty = 0.8 * cp.sum(cp.abs(W)) + 0.1 * cp.sum_squares(W)
    best = cp.Problem(cp.Minimize(loss / len(y) + 0.02 * penalty)).solve(cp.CLARABEL)
    W.value = model.coef_
    ours = -model.predict_log_proba(X)[np.arange(len(y)), y].mean() + 0.02 * penalty.value
    assert ours == pytest.approx(best, rel=2e-6)
    with pytest.raises(ValueError, match=r"Constraints \(sum_to\) need two classes"):
        model.set_params(sum_to=0).fit(X, y)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0}])
def test_class_weights_are_sample_weights(class_weight):
    model = changed(MODELS["logistic"], class_weight=class_weight)
    X, y = sample(model)
    factors = 1 / np.bincount(y) if class_weight == "balanced" else np.array([3.0, 1.0])
    assert_optimal(model.fit(X, y), X, y, factors[y])


def test_groups_by_size_label_position_and_name():
    import pandas as pd

    X, y = sample(proxcy.GroupLasso())
    X = pd.DataFrame(X, columns=list("abcdef"))
    expected = proxcy.GroupLasso(0.2, 2, group_weights=[1, 2, 3]).fit(X, y).coef_
    assert expected[:2].all() and not expected[4:].any()
    for groups in list("uuvvww"), [[0, 1], [2, 3], [4, 5]], [["a", "b"], ["c", "d"], ["e", "f"]]:
        model = proxcy.GroupLasso(0.2, groups, group_weights=[1, 2, 3])
        assert (model.fit(X, y).coef_ == expected).all()
    assert proxcy.GroupLasso(9.0, [[0, 1, 2, 3]]).fit(X, y).coef_.nonzero()[0].tolist() == [4, 5]
    assert (proxcy.GroupLasso(0.1).fit(X, y).coef_ == proxcy.Lasso(0.1).fit(X, y).coef_).all()
    for groups in 4, [0, 1], [[0, 1], [1, 2]], [[7]], [["a", "z"]], "ab":
        with pytest.raises(ValueError, match="groups"):
            proxcy.GroupLasso(groups=groups).fit(X, y)


@pytest.mark.parametrize("solver", ["proximal_newton", "admm"])
def test_generalized_lasso_has_exact_structure(solver):
    X, y = sample(proxcy.Lasso(), p=12)
    fused = proxcy.GeneralizedLasso(0.2, solver=solver).fit(X, y)
    steps = np.abs(np.diff(fused.coef_))
    assert (steps == 0).any() and not ((steps > 0) & (steps < 1e-6)).any()
    D = sparse.csr_array(np.vstack([np.eye(12), np.diff(np.eye(12), 2, axis=0) / 9]))
    model = proxcy.GeneralizedLasso(0.1, D, solver=solver).fit(X, y)
    assert_optimal(model, X, y)
    assert (model.coef_ == 0).any()


@every_solver
def test_stopping_short_warns_with_the_accuracy_and_advice(solver):
    model = changed(MODELS["logistic"], alpha=1e-3, solver=solver, max_iter=1, tol=1e-12)
    with pytest.warns(ConvergenceWarning, match=r"limit.*gap is \d.*Raise max_iter") as caught:
        model.fit(*sample(model, p=30))
    assert caught[0].filename == __file__
    assert not model.converged_ and model.dual_gap_ > 0


@every_model
def test_warm_start(model):
    X, y = sample(model)
    model = changed(model, warm_start=True).fit(X, y)
    cold, kept, values = model.history_["objective"], model.coef_, model.coef_.copy()
    assert model.fit(X, y).history_["objective"][0] == pytest.approx(cold[-1])
    assert cold[0] != pytest.approx(cold[-1])
    assert model.set_params(alpha=0.01).fit(X, y).converged_ and (kept == values).all()
    assert model.fit(X[:, :4], y).coef_.shape[-1] == 4


def test_a_penalty_that_overflows_leaves_the_free_features():
    X = np.random.default_rng(0).standard_normal((30, 2))
    model = proxcy.Lasso(1e200, penalty_weights=[0, 1e200]).fit(X, 3 * X[:, 0])
    np.testing.assert_allclose(model.coef_, [3, 0])


@pytest.mark.parametrize("seed", range(8))
def test_a_nearly_absolute_huber_loss_converges(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=[(80, 4), (400, 15)][seed % 2])
    model = proxcy.SparseHuberRegressor([0, 3e-9][seed // 2 % 2], delta=1e-7)
    assert model.fit(X, X[:, 0] + rng.normal(size=len(X))).converged_


@pytest.mark.parametrize("kind", [proxcy.Lasso, proxcy.ElasticNet, proxcy.GeneralizedLasso])
@pytest.mark.parametrize("unit", [1e-90, 1e-130])
def test_slopes_whose_squares_underflow(kind, unit):
    X = np.random.default_rng(0).standard_normal((30, 3))
    y = X @ [1, -2, 3]
    tiny = kind(0.1 * unit**2).fit(unit * X, unit * y)
    np.testing.assert_allclose(tiny.coef_, kind(0.1).fit(X, y).coef_, rtol=1e-5)


def test_auto_turns_to_a_leaner_method_when_the_working_set_outgrows_memory(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 200)), rng.standard_normal(20)
    model = proxcy.GroupLasso(0.1, groups=50, tol=1e-10)
    expected = model.fit(X, y).coef_
    monkeypatch.setattr(memory, "fits", lambda size: size < 5e4)
    np.testing.assert_allclose(model.fit(X, y).coef_, expected, atol=1e-6)
    assert model.solver_ == "proximal_gradient"
    with pytest.raises(MemoryError, match="GB"):
        model.set_params(solver="proximal_newton").fit(X, y)

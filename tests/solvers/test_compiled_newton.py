"""The compiled loop, against a duality gap written out in NumPy, and the work that it counts."""

import numpy as np
import pytest
import scipy.sparse as sp
from building import correlated_data
from scipy.special import expit, log_softmax, xlogy

import proxcy
from proxcy._numerics import memory
from proxcy._solvers import compiled_newton, newton_model, proximal_newton, qr_check

DELTA = 0.5
# The estimator, the loss, its derivative and its conjugate.
LOSSES = {
    "squared": (
        proxcy.ElasticNet,
        lambda y, eta: (eta - y) ** 2 / 2,
        lambda y, eta: eta - y,
        lambda y, u: u * y + u * u / 2,
    ),
    "logistic": (
        proxcy.SparseLogisticRegression,
        lambda y, eta: np.logaddexp(0, eta) - y * eta,
        lambda y, eta: expit(eta) - y,
        lambda y, u: xlogy(y + u, y + u) + xlogy(1 - y - u, 1 - y - u),
    ),
    "poisson": (
        proxcy.SparsePoissonRegressor,
        lambda y, eta: np.exp(eta) - y * eta + xlogy(y, y) - y,
        lambda y, eta: np.exp(eta) - y,
        lambda y, u: xlogy(y + u, y + u) - u - xlogy(y, y),
    ),
    "huber": (
        lambda **keywords: proxcy.SparseHuberRegressor(delta=DELTA, **keywords),
        lambda y, eta: (c := np.clip(eta - y, -DELTA, DELTA)) * (eta - y - c / 2),
        lambda y, eta: np.clip(eta - y, -DELTA, DELTA),
        lambda y, u: u * y + u * u / 2,
    ),
}


def problem(loss, storage, n=150, p=900):
    X, y = correlated_data(n, p, 0.6)
    rng = np.random.default_rng(1)
    y = (y - y.mean()) / y.std()
    if storage == "sparse":
        X = sp.csr_array(X * (rng.random(X.shape) < 0.1))
    else:
        X = np.asarray(X, order=storage)
    return X, {"logistic": 1.0 * (y > 0), "poisson": 1.0 * rng.poisson(np.exp(y / 2))}.get(loss, y)


def relative_gap(loss, X, y, coef, intercept, alpha, ratio):
    _, value, derivative, conjugate = LOSSES[loss]
    eta, l1, l2 = X @ coef + intercept, alpha * ratio, alpha * (1 - ratio)
    primal = value(y, eta).mean() + l1 * np.abs(coef).sum() + l2 * coef @ coef / 2
    u = derivative(y, eta)
    assert abs(u.mean()) < 1e-12
    scores = np.abs(X.T @ u) / len(y)
    duals = [-conjugate(y, u * min(1, l1 / scores.max())).mean()]
    if l2:
        duals.append(-conjugate(y, u).mean() - (np.maximum(scores - l1, 0) ** 2).sum() / (2 * l2))
    return 1 - max(duals) / primal


@pytest.fixture
def loops(monkeypatch):
    """Those that run. The Python loop must not."""
    made, begin = [], compiled_newton._Run.__init__

    def record(self, *arguments, **keywords):
        begin(self, *arguments, **keywords)
        made.append(self.loop)

    monkeypatch.setattr(compiled_newton._Run, "__init__", record)
    monkeypatch.setattr(proximal_newton.ProximalNewton, "solve", None)
    return made


@pytest.mark.parametrize("storage", ["C", "F", "sparse"])
@pytest.mark.parametrize("ratio", [1.0, 0.2])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_alpha_is_proved_over_all_features(loss, ratio, storage, loops):
    X, y = problem(loss, storage)
    model = LOSSES[loss][0](l1_ratio=ratio, max_iter=100)
    path = proxcy.regularization_path(model, X, y, alphas=25, eps=0.02)
    model.set_params(alpha=path.alphas[-1]).fit(X, y)
    points = zip(path.coefs, path.intercepts, path.alphas)
    for coef, intercept, alpha in [*points, (model.coef_, model.intercept_, model.alpha)]:
        gap = relative_gap(loss, X, y, coef.ravel(), np.ravel(intercept)[0], alpha, ratio)
        assert gap <= 1.01e-6
    assert len(loops) == 2 and loops[0].screen.passes <= 40


def test_a_block_gives_way_to_descent_on_a_large_support_but_not_on_collinear_columns(loops):
    X, y = problem("logistic", "F", 500, 4000)
    proxcy.SparseLogisticRegression(0.01, l1_ratio=0.1).fit(X, y)
    assert loops[0].stepper.blocks <= 1 and 0 < loops[0].stepper.sweeps < 300
    proxcy.Lasso(1e-4).fit(*correlated_data(300, 200, 0.9999))
    assert loops[1].stepper.blocks == 1 and loops[1].stepper.sweeps < 100


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("storage", ["C", "sparse"])
def test_descent_on_classes_meets_the_optimality_conditions(storage, intercept, monkeypatch):
    monkeypatch.setattr(newton_model.NewtonModel, "block_cost", lambda *_: np.inf)
    X, y = problem("squared", storage, 200, 300)
    labels, alpha = np.digitize(y, [-1, 0, 0.5]), 0.005
    model = proxcy.SparseLogisticRegression(alpha, fit_intercept=intercept, tol=1e-9).fit(X, labels)
    errors = np.exp(log_softmax(model.decision_function(X), axis=1)) - np.eye(4)[labels]
    gradient, used = (X.T @ errors).T / len(y), model.coef_ != 0
    assert used.sum() > 50 and np.abs(gradient).max() <= alpha * (1 + 1e-6)
    np.testing.assert_allclose(gradient[used], -alpha * np.sign(model.coef_[used]), rtol=1e-5)


@pytest.mark.parametrize("ratio, alpha", [(0.0, 0.1), (0.0, 1e-3), (0.01, 0.05)])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
def test_a_ridge_on_many_collinear_columns_takes_the_small_system(loss, ratio, alpha, loops):
    X, y = problem(loss, "F", 60, 3000)
    X = 0.3 * X + X[:, :5] @ np.random.default_rng(2).standard_normal((5, 3000))
    model = LOSSES[loss][0](alpha=alpha, l1_ratio=ratio).fit(X, y)
    coef, intercept = model.coef_.ravel(), np.ravel(model.intercept_)[0]
    assert relative_gap(loss, X, y, coef, intercept, alpha, ratio) <= 1.01e-6
    assert loops[0].stepper.dual_solves > 0 and loops[0].stepper.steps < 100


def assert_optimal(loss, X, y, coef, intercept, l1, l2):
    """The optimality conditions, which a tight `tol` meets to a share of the penalty's force."""
    gradient = X.T @ LOSSES[loss][2](y, X @ coef + intercept) / len(y) + l2 * coef
    missed = np.where(coef == 0, np.abs(gradient) - l1, np.abs(gradient + l1 * np.sign(coef)))
    assert missed.max() <= 1e-5 * (l1 + l2 * np.abs(coef)).max()


@pytest.mark.parametrize("loss", LOSSES)
def test_an_elastic_net_with_unpenalised_features_stays_in_the_loop(loss, loops):
    X, y = problem(loss, "F", 100, 300)
    weights = 1.0 * (np.arange(300) >= 3)
    model = LOSSES[loss][0](l1_ratio=0.05, penalty_weights=weights, tol=1e-12)
    path = proxcy.regularization_path(model, X, y, alphas=8, eps=0.02)
    for coef, intercept, alpha in zip(path.coefs, path.intercepts, path.alphas):
        l1, l2 = 0.05 * alpha * weights, 0.95 * alpha * weights
        assert_optimal(loss, X, y, coef.ravel(), np.ravel(intercept)[0], l1, l2)
    assert path.converged.all() and loops[0].stepper.steps < 100


@pytest.mark.parametrize("storage", ["C", "sparse"])
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
def test_unpenalised_features_beside_a_wide_ridge_need_no_large_matrix(
    loss, storage, loops, monkeypatch
):
    monkeypatch.setattr(qr_check, "face_step", None)
    X, y = problem(loss, "C", 60, 1500)
    X = 0.3 * X + X[:, :5] @ np.random.default_rng(2).standard_normal((5, 1500))
    weights = 1.0 * (np.arange(1500) % 700 != 9)
    model = LOSSES[loss][0](alpha=0.1, l1_ratio=0, penalty_weights=weights, tol=1e-12)
    model.fit(sp.csr_array(X) if storage == "sparse" else X, y)
    assert_optimal(loss, X, y, model.coef_.ravel(), np.ravel(model.intercept_)[0], 0, 0.1 * weights)
    assert loops[0].stepper.dual_solves > 0 and loops[0].stepper.blocks == 0


@pytest.mark.parametrize("room", [24, 32, 40, 48])
def test_a_working_set_outgrows_its_copy_of_a_matrix_that_is_stored_by_rows(room, monkeypatch):
    X, y = problem("logistic", "C", 150, 100)
    monkeypatch.setattr(memory, "SMALL_COPY", 8 * len(y) * room)
    path = proxcy.regularization_path(proxcy.SparseLogisticRegression(), X, y, alphas=30, eps=0.02)
    for coef, intercept, alpha in zip(path.coefs, path.intercepts, path.alphas):
        gap = relative_gap("logistic", X, y, coef.ravel(), np.ravel(intercept)[0], alpha, 1.0)
        assert gap <= 1.01e-6


@pytest.mark.parametrize("seed", range(3))
def test_continuation_ends_when_every_column_pushes_alike(seed):
    rng = np.random.default_rng(seed)
    X, labels, alpha = 100 + rng.standard_normal((40, 60)), np.arange(40) % 4, 0.01
    model = proxcy.SparseLogisticRegression(alpha, fit_intercept=False, tol=1e-9, max_iter=100)
    labels[X[:, 0] > 100.5] = 0
    model.fit(X, labels)
    errors = np.exp(log_softmax(model.decision_function(X), axis=1)) - np.eye(4)[labels]
    gradient, used = (X.T @ errors).T / len(X), model.coef_ != 0
    assert np.abs(gradient).max() <= alpha * (1 + 1e-6)
    np.testing.assert_allclose(gradient[used], -alpha * np.sign(model.coef_[used]), rtol=1e-5)

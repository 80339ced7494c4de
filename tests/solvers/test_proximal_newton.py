"""Each route through proximal Newton, against optimality conditions, CVXPY or QR."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from building import (
    correlated_data,
    least_objective,
    least_squares_optimum,
    make_rows,
    make_terms,
    squares,
)
from numpy.testing import assert_allclose

from proxcy._datafits.multinomial import MultinomialFit
from proxcy._designs import make_design
from proxcy._numerics import memory
from proxcy._solvers import support_guess
from proxcy._solvers.driver import LIMIT, Options
from proxcy._solvers.path import solve_path
from proxcy._solvers.select import solve
from proxcy._solvers.targets import solve_targets
from proxcy._terms.groups import Groups

TIGHT = Options("proximal_newton", 1e-10)


def assert_stationary(X, y, terms, coef, intercept, rtol=1e-7):
    residuals = X @ coef + intercept - y
    slopes = X.T @ residuals / len(y) + terms.l2 * coef
    assert abs(residuals.mean()) < 1e-10
    assert (np.abs(slopes) <= terms.l1 * (1 + rtol)).all()
    assert_allclose(-slopes[coef != 0], (terms.l1 * np.sign(coef))[coef != 0], rtol=rtol)


def largest_alpha(X, y):
    return np.abs(X.T @ (y - y.mean())).max() / len(y)


@pytest.mark.parametrize(
    "n, p, rho, divisor, ridge",
    [
        (60, 2000, 0.5, 300, 0),  # a support as large as the rank
        (300, 1500, 0.7, 100, 0),
        (200, 100, 0.99999, 1e4, 0),  # where descent alone stalls
        (3000, 150, 0.5, 100, 0),
        (40, 1500, 0.9, 100, 1.0),  # a support far above the rank
    ],
)
@pytest.mark.parametrize("order", "CF")
def test_the_lasso_takes_few_rounds(n, p, rho, divisor, ridge, order):
    X, y = correlated_data(n, p, rho)
    terms = make_terms(p, largest_alpha(X, y) / divisor, ridge)
    found = solve(squares(np.asarray(X, order=order), y), terms, TIGHT)
    assert found.converged and found.n_iter <= 14
    assert_stationary(X, y, terms, found.coef, found.intercept, rtol=1e-3 if ridge else 1e-6)


@pytest.mark.parametrize("room", [True, False])
def test_a_sparse_lasso_with_and_without_room_for_a_gram_block(room, monkeypatch):
    rng = np.random.default_rng(0)
    X = sp.random(1500, 4000, 0.01, "csc", random_state=0)
    y = X[:, :300] @ rng.standard_normal(300) + rng.standard_normal(1500) / 5
    if not room:
        monkeypatch.setattr(memory, "fits", lambda size: False)
    terms = make_terms(4000, largest_alpha(X, y) / 100)
    found = solve(squares(X, y), terms, TIGHT)
    assert found.converged and np.count_nonzero(found.coef) > 500
    assert_stationary(X, y, terms, found.coef, found.intercept)


@pytest.mark.parametrize("degree", [5, 8, 11])
@pytest.mark.parametrize("bound", [np.inf, 1e15])
def test_polynomial_fits_are_as_accurate_as_qr(degree, bound):
    # Small integers and a residual orthogonal to every column, so the answer is known exactly.
    X = np.vander(np.arange(degree + 2.0), degree + 1, increasing=True)
    truth = (-1.0) ** np.arange(degree + 1)
    y = X @ truth + np.diff(np.eye(degree + 2), degree + 1, axis=0)[0]
    found = solve(squares(X, y, False), make_terms(degree + 1, 0, 0, -bound, bound), Options())
    Q, R = np.linalg.qr(X)
    error_of_qr = np.abs(np.linalg.solve(R, Q.T @ y) - truth).max()
    assert found.converged and np.abs(found.coef - truth).max() <= 30 * error_of_qr


@pytest.mark.parametrize("cuts", [0, 1, 12])
def test_a_guessed_support_leads_to_the_optimum(cuts):
    (X, y), rng = correlated_data(600, 460, 0.9), np.random.default_rng(1)
    rows = make_rows(rng.random((cuts, 460)), upper=1.0) if cuts else None
    fit, terms = squares(X, y), make_terms(460, lower=0, rows=rows)
    assert support_guess.pays(fit, terms)
    assert 0 < np.count_nonzero(support_guess.guess(fit, terms)[0]) < 130
    found = solve(fit, terms, TIGHT)
    assert found.converged and found.n_iter <= 3
    assert found.certificate.objective == pytest.approx(
        least_squares_optimum(X, y, terms), rel=1e-7
    )


def test_a_guessed_support_that_cannot_meet_the_rows_is_widened():
    X, y = correlated_data(500, 260, 0.9)
    fit, terms = squares(X, y), make_terms(260, lower=0)
    left_out = support_guess.guess(fit, terms)[0] == 0
    terms = make_terms(260, lower=0, rows=make_rows(left_out, 1.0, 1.0))
    found = solve(fit, terms, TIGHT, 1.0 * ~left_out)
    assert found.converged and found.coef[left_out].sum() == pytest.approx(1, abs=1e-14)


def test_many_inequalities_are_brought_in_as_needed():
    X, y = correlated_data(50, 8)
    rows = make_rows(np.random.default_rng(1).standard_normal((1500, 8)), upper=1.0)
    found = solve(squares(X, y), terms := make_terms(8, 0.01, rows=rows), TIGHT)
    assert found.converged and rows.violations(found.coef).max() < 1e-14
    assert found.certificate.objective == pytest.approx(
        least_squares_optimum(X, y, terms), rel=1e-8
    )


def test_a_wide_problem_under_equalities_starts_from_a_sparse_vertex():
    X, y = correlated_data(30, 1600)
    rows = make_rows(np.random.default_rng(1).standard_normal((3, 1600)), 1.0, 1.0)
    found = solve(squares(X, y), terms := make_terms(1600, 0.2, rows=rows), TIGHT)
    assert found.converged and rows.violations(found.coef).max() < 1e-13
    assert found.certificate.objective == pytest.approx(
        least_squares_optimum(X, y, terms), rel=1e-8
    )


@pytest.mark.parametrize("seed", range(8))
def test_groups_match_cvxpy(seed):
    rng = np.random.default_rng(seed)
    n, p = [(25, 90), (120, 60)][seed % 2]
    X, y = correlated_data(n, p, rng.choice([0.3, 0.999]), seed)
    X *= 10 ** rng.uniform(-1.5, 1.5, p)
    labels = np.unique(rng.integers(0, 15, p), return_inverse=True)[1]
    weights = rng.choice([0, 1, 1, 1, 2], labels.max() + 1) * 10 ** rng.uniform(-2, -0.5)
    groups = Groups(labels, weights, X.std(axis=0) if seed % 4 < 2 else np.ones(p))
    terms = make_terms(p, 0.02 * (seed > 3), penalties=(groups,))
    found = solve(squares(X, y), terms, Options("proximal_newton", 1e-8))
    assert found.converged and found.n_iter <= 15
    optimum = least_squares_optimum(X, y, terms)
    assert found.certificate.objective == pytest.approx(optimum, rel=1e-6, abs=1e-9)


def test_the_softmax_matches_cvxpy():
    X, y = correlated_data(60, 30)
    labels, terms = np.digitize(y, np.quantile(y, [0.2, 0.5, 0.7])), make_terms(120, 0.01)

    def loss(w):
        eta = X @ cp.reshape(w, (30, 4), order="F") + np.ones((60, 1)) @ cp.Variable((1, 4))
        return (cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(eta[np.arange(60), labels])) / 60

    found = solve(MultinomialFit(make_design(X), labels, 4), terms, TIGHT)
    assert found.converged and found.n_iter <= 20
    assert found.certificate.objective == pytest.approx(least_objective(loss, terms), rel=1e-7)


def test_stopping_short_keeps_the_best_point_and_an_honest_gap():
    X, y = correlated_data(60, 2000)
    fit, terms = squares(X, y), make_terms(2000, largest_alpha(X, y) / 300)
    short, full = solve(fit, terms, Options(max_iter=2)), solve(fit, terms, TIGHT)
    assert short.status == LIMIT and short.n_iter == 2
    assert short.certificate.objective == min(record.objective for record in short.history)
    assert 0 < short.certificate.objective - full.certificate.objective <= short.certificate.gap


@pytest.mark.parametrize("n, p", [(50, 900), (400, 60), (30, 20)])
@pytest.mark.parametrize("store", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("count", [4, 60])
def test_every_point_of_a_path_is_stationary(n, p, store, count):
    X, y = correlated_data(n, p, 0.9)
    alphas, unit = largest_alpha(X, y) * np.geomspace(1.5, 3e-3, count), make_terms(p, 1.0)
    path = solve_path(squares(store(X), y), unit, alphas, TIGHT)
    assert not path.failures and (path.gaps <= 1e-10 * path.objectives).all()
    for alpha, coef, intercept in zip(alphas, path.coefs, path.intercepts):
        assert_stationary(X, y, unit.scaled(alpha), coef, intercept, rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        make_terms(6, 0.1),
        make_terms(6, lower=0),
        make_terms(6, lower=0, upper=0.5, rows=make_rows(np.ones(6), 1, 1)),
        make_terms(6, l1_radius=1.2, rows=make_rows(np.ones(6), 1, 1)),
        make_terms(6, rows=make_rows(np.diff(np.eye(6), axis=0), upper=0)),
        make_terms(6, l2_radius=0.5),
    ],
)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_many_targets_equal_one_at_a_time(terms, fit_intercept):
    rng = np.random.default_rng(0)
    X, weights = correlated_data(25, 6)[0] + 1, rng.random(25)
    Y = X @ rng.standard_normal((6, 40)) + rng.standard_normal((25, 40)) * (np.arange(40) % 5)
    Y[:, 3] = 0
    found = solve_targets(squares(X, Y[:, 0].copy(), fit_intercept, weights), Y, terms, TIGHT)
    assert not found.failures
    for k, y in enumerate(Y.T):
        alone = solve(squares(X, y.copy(), fit_intercept, weights), terms, TIGHT)
        assert_allclose(found.coefs[k], alone.coef, atol=1e-8)
        assert found.intercepts[k] == pytest.approx(alone.intercept, abs=1e-8)
        assert found.objectives[k] == pytest.approx(alone.certificate.objective, abs=1e-10)

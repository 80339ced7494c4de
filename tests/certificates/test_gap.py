"""The gap bounds the true suboptimality at any feasible point, and closes at the optimum."""

import numpy as np
import pytest
from building import correlated_data, least_squares_optimum, make_rows, make_terms, squares

from proxcy import SparseHuberRegressor
from proxcy._certificates.gap import certify
from proxcy._solvers.driver import Options
from proxcy._solvers.select import solve
from proxcy._terms.groups import Groups
from proxcy._terms.terms import Multipliers

P = 12
GROUPS = Groups(np.arange(P) // 3, np.array([0.3, 0.0, 0.5, 0.2]), np.linspace(0.5, 2, P))
TERMS = {
    "lasso": make_terms(P, 0.1),
    "elastic net": make_terms(P, 0.1, 0.2),
    "some free": make_terms(P, 0.2 * (np.arange(P) % 2)),
    "non-negative": make_terms(P, lower=0),
    "box off zero": make_terms(P, 0.1, lower=0.1, upper=0.4),
    "simplex": make_terms(P, lower=0, rows=make_rows(np.ones(P), 1, 1)),
    "inequalities": make_terms(P, 0.05, rows=make_rows(np.tri(P)[::3], upper=0.1)),
    "fused": make_terms(P, rows=make_rows(np.diff(np.eye(P), axis=0), l1=0.2)),
    "balls": make_terms(P, l1_radius=1.5, l2_radius=0.7),
    "groups": make_terms(P, penalties=(GROUPS,)),
    "sparse groups": make_terms(P, 0.05, 0.01, penalties=(GROUPS,)),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_gap_is_an_upper_bound_that_closes(name):
    (X, y), terms, rng = correlated_data(30, P), TERMS[name], np.random.default_rng(0)
    fit, optimum = squares(X, y), least_squares_optimum(X, y, TERMS[name])
    best = solve(fit, terms, Options(tol=1e-10))
    assert best.converged and best.certificate.objective == pytest.approx(optimum, rel=1e-8)
    other = solve(squares(X, rng.standard_normal(30)), terms, Options()).coef
    for share in [1, 0.1, 1e-2, 1e-3]:
        coef = terms.clip(best.coef + share * (other - best.coef))
        point = fit.evaluate(coef)
        for multipliers in [best.multipliers, terms.no_multipliers(), _shaken(best, rng)]:
            proof = certify(fit, terms, coef, point, fit.gradient(point), multipliers, 1e-9)
            assert proof.objective - optimum <= proof.gap + 1e-9
            assert not proof.converged or proof.objective - optimum < 1e-8


def _shaken(solution, rng):
    rows, l1_ball, l2_ball, _ = solution.multipliers
    return Multipliers(rows + rng.standard_normal(len(rows)) / 50, 1.1 * l1_ball, 0.9 * l2_ball)


@pytest.mark.parametrize("name", ["simplex", "inequalities", "balls"])
def test_an_infeasible_point_has_no_gap(name):
    fit, terms, coef = squares(*correlated_data(30, P)), TERMS[name], np.ones(P)
    point = fit.evaluate(coef)
    proof = certify(fit, terms, coef, point, fit.gradient(point), terms.no_multipliers(), 1.0)
    assert proof.gap == np.inf and not proof.converged


@pytest.mark.parametrize("solver", ["proximal_newton", "proximal_gradient", "admm"])
def test_an_exact_huber_fit_converges(solver):
    X = correlated_data(12, 30)[0]
    y = X[:, :3].sum(axis=1) / 3
    model = SparseHuberRegressor(0, delta=1.0, bounds=(0, None), sum_to=1, solver=solver).fit(X, y)
    assert model.converged_ and model.predict(X) == pytest.approx(y, abs=1e-12)

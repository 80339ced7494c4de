import numpy as np
import pytest
from building import correlated_data, make_terms, squares
from numpy.testing import assert_array_equal

from proxcy._solvers.driver import Options
from proxcy._solvers.select import solve
from proxcy._solvers.working_set import WorkingSet


def test_the_restricted_fit_follows_the_columns_through_pruning():
    fit, terms = squares(*correlated_data(20, 100)), make_terms(100, 1.0)
    working, coef = WorkingSet(fit, terms, np.zeros(100)), np.zeros(100)
    for column in (70, 5, 30):
        coef[column] = 2.0
        working.grow(terms.l1, coef, 0)
    assert working.columns.tolist() == [70, 5, 30]
    coef[5] = 0
    working.prune(coef)
    assert working.grow(terms.l1, coef, 2) == 0
    assert_array_equal(working.fit.norms, fit.norms[working.columns])


def test_copies_of_a_column_do_not_crowd_out_the_others():
    X, y = correlated_data(200, 150, rho=0)
    terms = make_terms(6000, 0.01)
    found = solve(squares(np.repeat(X, 40, axis=1), y), terms, Options())
    alone = solve(squares(X, y), make_terms(150, 0.01), Options())
    assert found.converged and found.n_iter <= 8
    assert found.certificate.objective == pytest.approx(alone.certificate.objective, rel=1e-6)

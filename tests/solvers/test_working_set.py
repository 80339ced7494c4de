import numpy as np
from building import correlated_data, make_terms, squares
from numpy.testing import assert_array_equal

from proxcy._solvers.working_set import WorkingSet


def test_the_restricted_fit_follows_the_columns_when_pruning_only_reorders_them():
    fit, terms = squares(*correlated_data(20, 100)), make_terms(100, 1.0)
    working, coef = WorkingSet(fit, terms, np.zeros(100)), np.zeros(100)
    for column in (70, 5):
        coef[column] = 2.0
        working.grow(terms.l1, coef, 0)
    assert working.columns.tolist() == [70, 5]
    working.prune(coef)
    assert working.grow(terms.l1, coef, 2) == 0
    assert_array_equal(working.fit.norms, fit.norms[working.columns])

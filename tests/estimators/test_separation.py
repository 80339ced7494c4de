"""Logistic and Poisson fits in which some rows, but not all, can be sent to infinity."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from regressions import every_solver
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.exceptions import ConvergenceWarning

from proxcy import SparseLogisticRegression, SparsePoissonRegressor, regularization_path

pytestmark = pytest.mark.filterwarnings("error")
rng = np.random.default_rng(0)
PLAIN = rng.normal(size=(80, 2))
y = PLAIN[:, 0] + rng.normal(size=80) > 0
PURE = y & (np.arange(80) < 20)  # an indicator whose rows are all of one class
X = np.column_stack([PLAIN, PURE])


def warns():
    return pytest.warns(ConvergenceWarning, match="quasi-separation.*alpha > 0")


@every_solver
@pytest.mark.parametrize("tol", [1e-3, 1e-12])
def test_the_other_rows_are_still_fitted(solver, tol):
    with warns():
        model = SparseLogisticRegression(0, solver=solver, tol=tol).fit(X, y)
    rest = SparseLogisticRegression(0).fit(PLAIN[~PURE], y[~PURE])
    assert not model.converged_
    assert model.coef_[0, :2] == pytest.approx(rest.coef_[0], abs=1e-5)


@pytest.mark.parametrize("container", [sparse.csr_array, da.from_array, lambda X: 1e9 * X])
def test_in_any_storage_and_units(container):
    with warns():
        SparseLogisticRegression(0).fit(container(X), y)


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 0.01, "penalty_weights": [1, 1, 0]},
        {"alpha": 0, "bounds": (-9, None)},
        {"alpha": 0, "A_eq": [[1, 1, 0]], "b_eq": [0]},
    ],
)
def test_beside_terms_that_do_not_hold_it(settings):
    with warns():
        SparseLogisticRegression(**settings).fit(X, y)


def test_one_class_of_three_and_one_alpha_of_a_path():
    with warns():
        SparseLogisticRegression(0).fit(*load_iris(return_X_y=True))
    with warns():
        path = regularization_path(SparseLogisticRegression(), X, y, alphas=[0.1, 0])
    assert path.converged.tolist() == [True, False]


@pytest.mark.parametrize(
    "settings",
    [{"alpha": 1e-12}, {"bounds": (None, 50)}, {"A_ub": [[0, 0, 1]], "b_ub": [22]}, {"sum_to": 0}],
)
def test_terms_that_hold_it_leave_an_optimum(settings):
    assert SparseLogisticRegression(**{"alpha": 0} | settings).fit(X, y).converged_


def test_saturated_rows_and_duplicate_columns_are_not_separation():
    features, labels = load_breast_cancer(return_X_y=True)
    assert SparseLogisticRegression(0).fit(np.tile(features[:, :20], 2), labels).converged_


COUNTS = rng.poisson(np.exp(PLAIN[:, 0] / 2 + 1)) * ~PURE


@every_solver
@pytest.mark.parametrize("indicator", [PURE, ~PURE], ids=["own level", "reference level"])
def test_an_indicator_whose_counts_are_all_zero_is_named(solver, indicator):
    frame = pd.DataFrame({"a": PLAIN[:, 0], "b": PLAIN[:, 1], "rural": indicator})
    with pytest.warns(ConvergenceWarning, match=r"\['rural'\] have counts .* zero.*alpha > 0"):
        model = SparsePoissonRegressor(0, solver=solver).fit(frame, COUNTS)
    rest = SparsePoissonRegressor(0).fit(PLAIN[~PURE], COUNTS[~PURE])
    assert model.coef_[:2] == pytest.approx(rest.coef_, abs=1e-5)


@pytest.mark.parametrize("container", [sparse.csr_array, da.from_array])
def test_zero_counts_beside_penalised_features(container):
    with warns():
        SparsePoissonRegressor(penalty_weights=[1, 1, 0]).fit(container(X), COUNTS)


def test_zero_counts_that_leave_an_optimum():
    assert SparsePoissonRegressor(1e-6).fit(X, COUNTS).converged_
    assert SparsePoissonRegressor(0, bounds=(-9, None)).fit(X, COUNTS).converged_
    assert SparsePoissonRegressor(0).fit(PLAIN, COUNTS, offset=-30.0 * PURE).converged_

"""Ordinary input that is easy to misread, and input that probably means something else."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from regressions import MODELS, changed, every_model, every_solver, sample
from scipy import sparse
from sklearn.feature_selection import SelectFromModel

import proxcy
from proxcy import ConstrainedLeastSquares, SparsePoissonRegressor
from proxcy import functions as F

pytestmark = pytest.mark.filterwarnings("error")
X, y = sample(proxcy.Lasso())


def doubled(matrix, layout):
    """Each entry stored twice."""
    once = sparse.csr_array(matrix.T if layout == "csc" else matrix)
    data, indices, indptr = once.data.repeat(2), once.indices.repeat(2), 2 * once.indptr
    if layout == "coo":
        return sparse.coo_array((data, (once.tocoo().row.repeat(2), indices)), matrix.shape)
    data = data[:, None, None] if layout == "bsr" else data
    return getattr(sparse, f"{layout}_array")((data, indices, indptr), matrix.shape)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("one", [np.True_, np.uint8(130)])
def test_duplicates_add_up_in_their_own_type(layout, one):
    twice, H = doubled(one * (X > 0), layout), doubled(one * np.eye(6, dtype=bool), layout)
    stored, dense = twice.nnz, twice.toarray()
    model, expected = proxcy.Lasso(0.1).fit(twice, y), proxcy.Lasso(0.1).fit(dense, y)
    assert model.coef_ == pytest.approx(expected.coef_, abs=1e-6)
    assert model.predict(twice) == pytest.approx(expected.predict(dense), abs=1e-5)
    assert np.array_equal(F.LeastSquares(twice, y).A.toarray(), dense)
    assert proxcy.scaled_prox(F.L1(), np.full(6, 9.0), H) == pytest.approx(
        9 - 1 / H.toarray()[0, 0]
    )
    assert twice.nnz == stored


@pytest.mark.parametrize("fill", [pd.NA, np.nan, 1.0, 0.0])
def test_sparse_columns_of_any_fill_value(fill):
    frame = pd.DataFrame(X).astype(pd.SparseDtype(float, fill))
    expected = proxcy.Lasso(0.1).fit(X, y).coef_
    assert proxcy.Lasso(0.1).fit(frame, y).coef_ == pytest.approx(expected, abs=1e-6)
    frame[4] = pd.Series(np.r_[np.nan, X[1:, 4]]).astype(frame[4].dtype)
    with pytest.raises(ValueError, match="Column 4"):
        proxcy.Lasso(0.1).fit(frame, y)


def test_an_arrow_column_of_dates_is_named():
    with pytest.raises(ValueError, match="'day' of X holds dates"):
        proxcy.Lasso().fit(pa.table({"a": y, "day": np.arange(len(y)).astype("M8[D]")}), y)


@pytest.mark.parametrize("half", [np.triu, np.tril, lambda P: sparse.csr_array(np.triu(P))])
def test_a_triangle_is_not_to_be_averaged(half):
    P, v = half(X.T @ X), np.ones(6)
    calls = [lambda: F.Quadratic(P), lambda: proxcy.scaled_prox(F.L1(), v, P)]
    calls.append(lambda: proxcy.fit_from_sums(proxcy.Lasso(fit_intercept=False), P, v, 60))
    for call in calls:
        with pytest.raises(ValueError, match=r"triangular.*\.T - diag") as caught:
            call()
        assert "/ 2" not in str(caught.value)


@every_solver
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_an_infinite_group_weight_drops_the_group(solver, l1_ratio, alpha):
    model = proxcy.GroupLasso(alpha, 2, l1_ratio, solver=solver, tol=1e-10)
    expected = changed(model).fit(X[:, 2:], y).coef_
    coef = changed(model, group_weights=[np.inf, 1, 1]).fit(X, y).coef_
    assert not coef[:2].any() and coef[2:] == pytest.approx(expected, abs=1e-4)


def test_an_infinite_group_weight_in_paths_and_functions():
    weights = [np.inf, 1, 1]
    path = proxcy.regularization_path(
        proxcy.GroupLasso(1, 2, group_weights=weights), X, y, alphas=3
    )
    rest = proxcy.regularization_path(proxcy.GroupLasso(1, 2), X[:, 2:], y, alphas=3)
    assert path.coefs == pytest.approx(np.c_[np.zeros((3, 2)), rest.coefs], abs=1e-4)
    expected = proxcy.minimize(F.LeastSquares(X[:, 2:], y), F.GroupL2(2), tol=1e-10).x
    for solve in (proxcy.minimize, proxcy.admm):
        found = solve(F.LeastSquares(X, y), F.GroupL2(2, weights), tol=1e-10).x
        assert found == pytest.approx(np.r_[0, 0, expected], abs=1e-4)
    for H in (np.arange(1.0, 7), X.T @ X):
        z = proxcy.scaled_prox(F.GroupL2(2, weights), np.ones(6), H)
        assert z == pytest.approx(
            proxcy.scaled_prox(F.GroupL2(2, [1e4, 1, 1]), np.ones(6), H), 1e-4
        )


def test_rows_without_exposure_are_left_out():
    model, kept = MODELS["poisson"], np.arange(len(y)) % 7 > 0
    counts, offset = sample(model)[1] * kept, np.where(kept, X[:, 5] / 4, -np.inf)
    whole, part = (X, counts, None, offset), (X[kept], counts[kept], None, offset[kept])
    found, expected = changed(model).fit(*whole), changed(model).fit(*part)
    assert found.coef_ == pytest.approx(expected.coef_, abs=1e-5)
    assert np.array_equal(found.predict(X, offset) > 0, kept)
    assert found.score(*whole) == pytest.approx(found.score(*part))
    halves = [(rows < 30, rows >= 30) for rows in (np.arange(len(y)), np.flatnonzero(kept))]
    searches = [proxcy.PathCV(model, alphas=3, cv=[fold]) for fold in halves]
    losses = searches[0].fit(*whole).loss_path_
    assert losses == pytest.approx(searches[1].fit(*part).loss_path_, 1e-4)
    for call in (found.fit, found.score):
        with pytest.raises(ValueError, match="Row 0 has no exposure"):
            call(X, counts + 1, offset=offset)
    with pytest.raises(ValueError, match="every row"):
        found.fit(X, 0 * counts, offset=-np.inf)


@every_model
def test_select_from_model_keeps_every_nonzero(model):
    selector = SelectFromModel(model).fit(*sample(model))
    assert np.array_equal(selector.get_support(), np.ravel(selector.estimator_.coef_) != 0)


def arrow_backed(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("table", [pd.DataFrame, pa.table, arrow_backed])
def test_a_categorical_column_of_numbers(table):
    def fit(levels):
        frame = pd.DataFrame({"a": X[:, 0], "district": pd.Categorical(np.arange(60) % levels)})
        SparsePoissonRegressor().fit(table(frame), np.abs(y)).predict(table(frame))

    fit(2)
    with pytest.warns(UserWarning, match="'district'.*OneHotEncoder") as caught:
        fit(3)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "bounds",
    [((0, 1), (0, 1)), ((0, None), (0, None)), [[0, 1], [2, 3]], ([0, 1], [0, 2])]
    + [np.array([[-1, 1], [-1, 1]])],
)
def test_bounds_that_may_be_two_pairs(bounds):
    with pytest.warns(UserWarning, match="bounds is read as lower=.*Bounds"):
        ConstrainedLeastSquares(bounds=bounds).fit(X[:, :2], y)


@pytest.mark.parametrize(
    "bounds", [(0, 1), ((0, 0), (1, 1)), ([-1, 0], [1, 2]), (0, [1, 2]), {0: (0, 1), 1: (0, 1)}]
)
def test_bounds_that_are_plain(bounds):
    assert ConstrainedLeastSquares(bounds=bounds).fit(X[:, :2], y).converged_


SIMPLEX = {"bounds": (0, None), "sum_to": 1}
HALVES = np.kron(np.eye(2), np.ones(3))


@pytest.mark.parametrize(
    "settings, matters",
    [
        (SIMPLEX, False),
        ({"bounds": (None, 0), "sum_to": -1}, False),
        ({"bounds": (0, 1), "A_eq": sparse.csr_array(HALVES), "b_eq": [1, 2]}, False),
        (SIMPLEX | {"penalty_weights": [1, 1, 1, 1, 1, np.inf]}, False),
        (SIMPLEX | {"l1_ratio": 0.5}, True),
        (SIMPLEX | {"standardize": True}, True),
        ({"sum_to": 1}, True),
        ({"bounds": (0, 1), "A_eq": HALVES[0], "b_eq": 1}, True),
    ],
)
def test_an_alpha_that_cannot_matter(settings, matters):
    plain = ConstrainedLeastSquares(0, **settings).fit(X, X @ np.arange(-1.0, 5) / 6)
    model = changed(plain, alpha=0.5)
    with nullcontext() if matters else pytest.warns(UserWarning, match="alpha has no effect"):
        model.fit(X, X @ np.arange(-1.0, 5) / 6)
    assert np.allclose(model.coef_, plain.coef_, atol=1e-5) != matters

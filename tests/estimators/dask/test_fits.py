"""Dask input gives the in-memory answer, in few passes."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

import proxcy as px

TOL = 1e-10
MODELS = {
    "lasso": px.Lasso(0.05),
    "net": px.ElasticNet(0.05, standardize=True),
    "through origin": px.Lasso(0.05, fit_intercept=False),
    "unpenalised": px.Lasso(0),
    "simplex": px.ConstrainedLeastSquares(bounds=(0, None), sum_to=1),
    "groups": px.GroupLasso(0.05, groups=3),
    "fused": px.GeneralizedLasso(0.05),
    "logistic": px.SparseLogisticRegression(0.01),
    "balanced": px.SparseLogisticRegression(0.01, class_weight="balanced", standardize=True),
    "free logistic": px.SparseLogisticRegression(0),
    "logistic simplex": px.SparseLogisticRegression(0, bounds=(0, None), sum_to=1),
    "logistic vertex": px.SparseLogisticRegression(0, bounds=(0.3, 0.3)),
    "poisson": px.SparsePoissonRegressor(0.01),
    "huber": px.SparseHuberRegressor(0.01),
    "sharp huber": px.SparseHuberRegressor(0.001, delta=0.02),
    "sharper huber": px.SparseHuberRegressor(0.0005, delta=0.008),
}


@pytest.fixture(autouse=True)
def serial():
    with dask.config.set(scheduler="synchronous"):
        yield


def problem(model=None, n=600, p=12, mean=0.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    eta = X[:, :4] @ [1.0, -0.7, 0.5, 0.3] - 1
    model = getattr(model, "estimator", model)
    if model is not None and is_classifier(model):
        y = np.where(eta + rng.logistic(size=n) > 0, "yes", "no")
    elif isinstance(model, px.SparsePoissonRegressor):
        y = rng.poisson(np.exp(eta + 2)).astype(float)
    else:
        y = eta + rng.normal(size=n)
    return X + mean, y, rng.integers(0, 4, n).astype(float)


def tight(model):
    return clone(model).set_params(tol=TOL)


def assert_same(found, wanted, X):
    assert found.converged_ and wanted.converged_
    assert_allclose(found.coef_, wanted.coef_, atol=1e-6)
    assert_array_equal(found.coef_ == 0, wanted.coef_ == 0)
    centre = np.asarray(X.mean(axis=0)).ravel()
    levels = [model.coef_ @ centre + model.intercept_ for model in (found, wanted)]
    assert_allclose(*levels, atol=1e-6)


class Watched:
    """A Dask X that counts how often it is read."""

    def __init__(self, X, height):
        self.reads, self.X = 0, da.from_array(X, (height, -1))
        self.X = self.X.map_blocks(self._read, meta=self.X._meta, name=f"watched-{id(self)}")

    def _read(self, block):
        self.reads += 1
        return block

    @property
    def passes(self):
        return self.reads / self.X.npartitions


@pytest.mark.parametrize("mean", [0, 1e4])
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_fit_in_memory(name, mean):
    model = MODELS[name]
    X, y, weights = problem(model, mean=mean if model.fit_intercept else 1)
    weights[:200] = 0  # a whole block
    lazy = da.from_array(X, (190, 5)), da.from_array(y, 77), da.from_array(weights, 250)
    assert_same(tight(model).fit(*lazy), tight(model).fit(X, y, weights), X)


@pytest.mark.parametrize("solver", ["proximal_gradient", "admm"])
@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_other_solvers(name, solver):
    model = tight(MODELS[name]).set_params(solver=solver)
    X, y, _ = problem(model)
    assert_same(clone(model).fit(da.from_array(X, (300, -1)), y), model.fit(X, y), X)


@pytest.mark.parametrize("name", ["lasso", "through origin", "logistic"])
@pytest.mark.parametrize("p", [12, 1500])
def test_sparse_blocks(name, p):
    model = tight(MODELS[name]).set_params(alpha=0.03)
    X, y, weights = problem(model, n=300, p=p)
    X[np.abs(X) < 1] = 0
    X[:, 1] += 1e4 * model.fit_intercept
    lazy = da.from_array(X, (110, -1)).map_blocks(sparse.csr_matrix)
    found = clone(model).fit(lazy, y, weights)
    assert_same(found, model.fit(X, y, weights), X)
    assert_array_equal(found.predict(lazy).compute(), found.predict(sparse.csr_matrix(X)))


@pytest.mark.parametrize(
    "model, p, most",
    [
        (px.Lasso(0.01), 100, 1),
        (px.LassoCV(alphas=20), 30, 1),
        (px.ElasticNetCV(l1_ratio=[0.5, 1], alphas=10), 30, 1),
        (MODELS["simplex"], 100, 1),
        (px.Lasso(0.05), 2000, 11),
        (px.SparseLogisticRegression(0.01), 30, 8),
        (px.SparseLogisticRegression(0.03), 2000, 11),
    ],
)
def test_passes(model, p, most):
    X, y, _ = problem(model, p=p)
    watched = Watched(X, 200)
    found = clone(model).fit(watched.X, y)
    assert 1 <= watched.passes <= most
    assert_allclose(found.coef_, clone(model).fit(X, y).coef_, atol=1e-4)


def test_a_y_made_from_x_shares_its_pass():
    watched = Watched(problem()[0], 200)
    px.Lasso(0.1).fit(watched.X, watched.X[:, 0] + watched.X[:, 1])
    assert watched.passes == 1


def test_offset():
    X, y, _ = problem(model := tight(MODELS["poisson"]))
    offset = 3 * np.cos(np.arange(len(y))) + 5
    lazy, lazy_offset = da.from_array(X, (250, -1)), da.from_array(offset, 99)
    found = clone(model).fit(lazy, y, offset=lazy_offset)
    assert_same(found, model.fit(X, y, offset=offset), X)
    assert_allclose(found.predict(lazy, offset=lazy_offset).compute(), found.predict(X, offset))
    assert found.score(lazy, y, offset=offset) == pytest.approx(found.score(X, y, offset=offset))


@pytest.mark.parametrize(
    "cv",
    [
        7,
        KFold(3, shuffle=True, random_state=0),
        ShuffleSplit(3, test_size=0.3, random_state=0),
        TimeSeriesSplit(3),
        GroupKFold(3),
    ],
)
def test_cross_validation(cv):
    X, y, weights = problem(mean=1e4)
    groups = {"groups": np.arange(len(y)) % 11} if isinstance(cv, GroupKFold) else {}
    model = px.LassoCV(cv=cv, alphas=8, tol=TOL)
    found = clone(model).fit(da.from_array(X, (170, -1)), da.from_array(y, 99), weights, **groups)
    model.fit(X, y, weights, **groups)
    assert_allclose(found.alphas_, model.alphas_)
    assert_allclose(found.mse_path_, model.mse_path_, rtol=1e-8)
    assert_same(found, model, X)


@pytest.mark.parametrize("name", ["balanced", "poisson"])
def test_cross_validation_of_other_losses(name):
    model = px.PathCV(clone(MODELS[name]).set_params(tol=1e-14), alphas=3, cv=2, eps=0.05)
    X, y, _ = problem(model)
    found = clone(model).fit(da.from_array(X, (300, -1)), da.from_array(y, 250))
    assert_allclose(found.loss_path_, model.fit(X, y).loss_path_, rtol=1e-7)


def test_path():
    X, y, _ = problem()
    lazy = da.from_array(X, (250, -1))
    for found, wanted in zip(px.lasso_path(lazy, y, alphas=9)[:2], px.lasso_path(X, y, alphas=9)):
        assert_allclose(found, wanted, atol=1e-8)


def test_a_nearly_exact_fit_is_refined_on_the_rows():
    X = problem()[0]
    y = X @ np.arange(12.0) + 1e-9 * np.cos(np.arange(len(X)))
    watched, model = Watched(X, 200), px.ConstrainedLeastSquares()
    found = clone(model).fit(watched.X, y)
    assert 1 < watched.passes <= 6
    assert found.history_.objective[-1] == pytest.approx(
        np.mean((y - model.fit(X, y).predict(X)) ** 2) / 2, rel=1e-3, abs=0
    )
    errors = [px.LassoCV(alphas=[1e-8]).fit(data, y).mse_path_ for data in (watched.X, X)]
    assert_allclose(*errors, rtol=0.01)


def test_an_ill_conditioned_fit_is_factored_from_the_rows():
    t = np.linspace(0, 1, 600)
    X, y = np.vander(t, 14)[:, :-1], np.sign(t - 0.4)
    found = px.ConstrainedLeastSquares().fit(da.from_array(X, (150, -1)), y)
    best = np.polynomial.Legendre.fit(t, y, 13)(t)
    assert np.mean((y - found.predict(X)) ** 2) == pytest.approx(np.mean((y - best) ** 2), rel=1e-6)


def test_constant_and_duplicate_columns_and_float32():
    X, y, _ = problem()
    X = np.column_stack([X, np.full(len(y), 0.1), X[:, 0]]).astype(np.float32)
    found, wanted = (px.Lasso(0.05).fit(data, y) for data in (da.from_array(X, (70, -1)), X))
    assert found.coef_.dtype == np.float32 and found.coef_[12] == 0
    assert_allclose(found.predict(X), wanted.predict(X), atol=1e-5)
    assert not px.Lasso(0).fit(da.from_array(X, (70, -1)), np.full(len(y), 0.3)).coef_.any()


def test_a_label_without_weight_is_no_class():
    X, y, weights = problem(model := tight(MODELS["logistic"]))
    y[-50:], weights[400:] = "zzz", 0
    found = clone(model).fit(da.from_array(X, (200, -1)), y, weights)
    assert_same(found, model.fit(X, y, weights), X)
    assert found.classes_.tolist() == ["no", "yes"]


def test_separation_warns():
    X = problem()[0]
    with pytest.warns(ConvergenceWarning, match="separation"):
        px.SparseLogisticRegression(0).fit(da.from_array(X, (300, -1)), X[:, 0] > 0)


@pytest.mark.parametrize("name", ["lasso", "logistic"])
@pytest.mark.parametrize("target", ["column", "cut otherwise", "in memory"])
def test_frames_with_unknown_and_empty_partitions(name, target):
    model = tight(MODELS[name])
    X, y, _ = problem(model)
    table = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(y=y, kept=np.arange(600) > 170)
    frame = dd.from_pandas(table, npartitions=4)
    frame, table, names = frame[frame.kept], table[table.kept], list(table.columns[:12])
    targets = {"column": frame.y, "cut otherwise": dd.from_pandas(table.y, 4), "in memory": table.y}
    found = clone(model).fit(frame[names], targets[target])
    assert_same(found, model.fit(table[names], table.y), table[names])
    assert list(found.feature_names_in_) == names
    assert_array_equal(found.predict(frame[names]).compute(), found.predict(table[names]))
    assert found.score(frame[names], frame.y) == pytest.approx(model.score(table[names], table.y))
    with pytest.raises(ValueError, match="feature names"):
        found.predict(frame[names[::-1]])
    assert_same(clone(model).fit(frame[names].values, targets[target]), model, table[names])


def test_predictions_are_lazy_and_keep_their_model():
    X, y, weights = problem(model := clone(MODELS["logistic"]))
    watched = Watched(X, 250)
    model.fit(X, y)
    methods = ["predict", "predict_proba", "predict_log_proba", "decision_function"]
    pairs = [(getattr(model, name)(watched.X), getattr(model, name)(X)) for name in methods]
    model.fit(X, y[::-1])
    assert watched.passes == 0
    for lazy, wanted in pairs:
        assert (lazy.shape, lazy.dtype) == (wanted.shape, wanted.dtype)
        (assert_array_equal if lazy.dtype.kind == "U" else assert_allclose)(lazy.compute(), wanted)
    assert model.score(watched.X, da.from_array(y, 99), weights) == model.score(X, y, weights)
    assert b"dask" not in pickle.dumps(model.fit(watched.X, y))


@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_missing_values_are_named(name):
    X, y, weights = problem(model := clone(MODELS[name]))
    model.fit(X, y)
    X[599, 7], weights[400:] = np.nan, 0
    lazy = da.from_array(X, (200, -1))
    with pytest.raises(ValueError, match="Column 7 of X contains NaN"):
        model.predict(lazy).compute()
    with pytest.raises(ValueError, match="Column 7 of X contains NaN"):
        model.fit(lazy, y, weights)
    with pytest.raises(ValueError, match="Column 'h' of X contains NaN"):
        model.fit(dd.from_pandas(pd.DataFrame(X, columns=list("abcdefghijkl")), 3), y)
    with pytest.raises(ValueError, match="y .*NaN"):
        model.fit(lazy[:, :3], da.from_array(np.append(np.arange(599) % 2, np.nan), 99))


def test_what_is_refused():
    X, y, _ = problem()
    lazy, twice = da.from_array(X, (200, -1)), [(np.zeros(9, int), np.arange(9))]
    for model, arguments, message in [
        (px.Lasso(), (lazy, y[1:]), "inconsistent numbers"),
        (px.Lasso(), (lazy, da.from_array(y[1:], 200)), "inconsistent numbers"),
        (px.Lasso(), (lazy[:, 0], y), "2-D"),
        (px.Lasso(), (lazy[:0], y[:0]), "no rows"),
        (px.Lasso(), (lazy, None), "requires y"),
        (px.Lasso(), (lazy, y, 0), "Every sample_weight is zero"),
        (px.Lasso(), (lazy, y, -np.ones(600)), "sample_weight"),
        (px.Lasso(), (lazy, X), "several columns"),
        (px.Lasso(), (dd.from_pandas(pd.DataFrame({"town": ["a"] * 600}), 2), y), "'town'"),
        (px.LassoCV(cv=twice), (lazy, y), "repeats rows"),
        (px.PathCV(px.Lasso(), scoring="r2"), (lazy, y), "scorer"),
        (px.PathCV(px.Lasso()), (lazy, y, None, y), "no offset"),
        (px.SparseLogisticRegression(), (lazy, np.arange(600) % 3), "3 classes"),
        (px.SparseLogisticRegression(), (lazy, np.zeros(600)), "one class"),
        (px.SparseHuberRegressor(), (lazy, np.append(y[1:], 1e12)), "swamps"),
        (px.SparsePoissonRegressor(), (lazy, y), "negative"),
        (px.SparsePoissonRegressor(), (lazy, 0 * y), "zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)


@pytest.mark.parametrize("chunks", [None, 4, 3])
def test_masked_and_overflowing_vectors_are_refused(chunks):
    X, y = np.arange(8.0)[:, None], np.ma.masked_equal(np.arange(8) % 3, 2)
    lazy, given = da.from_array(X, chunks=4), y if chunks is None else da.from_array(y, chunks)
    with pytest.raises(ValueError, match="masked"):
        px.Lasso().fit(lazy, given)
    with pytest.raises(ValueError, match="masked"):
        px.SparseLogisticRegression().fit(X, given)
    with pytest.raises(ValueError, match="sample_weight is too large"):
        px.Lasso().fit(lazy, y.data, np.full(8, 1e308))

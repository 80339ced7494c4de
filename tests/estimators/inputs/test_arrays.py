"""Data as users bring it, and arguments that make no sense."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from regressions import MODELS, changed, every_model, every_solver, sample
from scipy import sparse

import proxcy

NAMES = list("abcdef")


def untidy(X):
    """CSR with each row reversed, every entry split in two, and its zeros stored."""
    n, p = X.shape
    values = np.tile(X[:, ::-1] / 2, 2).ravel()
    indices = np.tile(np.arange(p)[::-1], 2 * n)
    return sparse.csr_array((values, indices, 2 * p * np.arange(n + 1)), shape=X.shape)


def wide_indices(X):
    matrix = sparse.csc_array(X)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def forms(X, folder):
    """The integer-valued X in every container."""
    np.save(folder / "X.npy", X)
    frame = pd.DataFrame(X, columns=NAMES)
    yield from [X.tolist(), X.astype(int), X.astype(">f8"), X.astype(">f4"), X.astype(object)]
    yield from [X.astype(np.float32), X.astype(np.float16), np.asfortranarray(X)]
    yield from [X.repeat(2, 1)[:, ::2], X[::-1].copy()[::-1], X[:, ::-1].copy()[:, ::-1]]
    yield np.load(folder / "X.npy", mmap_mode="r")
    yield from [frame, frame.astype("Int64"), frame.astype("float64[pyarrow]")]
    yield from [frame.astype(pd.SparseDtype(float, fill)) for fill in (0, 1, np.nan)]
    yield frame.astype({"a": "Float32", "b": int, "c": pd.SparseDtype(float, 0), "d": object})
    yield pl.DataFrame(X, schema=NAMES).with_columns(pl.col("a").cast(pl.Int32))
    yield from [sparse.csr_matrix(X), sparse.coo_array(X), sparse.lil_array(X.astype(int))]
    yield from [wide_indices(X), untidy(X), untidy(X.T).T, untidy(X).tocoo()]


@every_model
def test_every_container_gives_the_same_fit(model, tmp_path):
    X, y = sample(model)
    X, weights, model = 8 * X, 1.0 + np.arange(len(y)) % 3, changed(model, tol=1e-12)
    expected = changed(model).fit(X, y, weights)
    for form in forms(X, tmp_path):
        model.fit(form, y, weights)
        assert model.coef_ == pytest.approx(expected.coef_, abs=1e-6), type(form)
        assert model.predict(form) == pytest.approx(expected.predict(X), abs=1e-4)
        assert list(getattr(model, "feature_names_in_", [])) == list(getattr(form, "columns", []))


def test_parallel_cross_validation_on_every_container(tmp_path):
    X, y = sample(proxcy.Lasso())
    expected = proxcy.LassoCV(alphas=4, tol=1e-12, n_jobs=1).fit(8 * X, y).mse_path_
    for form in forms(8 * X, tmp_path):
        model = proxcy.LassoCV(alphas=4, tol=1e-12, n_jobs=2).fit(form, y)
        assert model.mse_path_ == pytest.approx(expected, rel=1e-6), type(form)


@pytest.mark.parametrize("dtype, kind", [("boolean", "b"), ("Int64", "i")])
def test_nullable_labels_keep_their_type(dtype, kind):
    model = proxcy.SparseLogisticRegression()
    assert model.fit(np.eye(3), pd.Series([0, 1, 1], dtype=dtype)).classes_.dtype.kind == kind
    with pytest.raises(ValueError, match="missing labels|NaN"):
        model.fit(np.eye(3), pd.Series([0, None, 1], dtype=dtype))


def test_booleans_and_forms_of_y():
    X, y = sample(proxcy.Lasso())
    expected = proxcy.Lasso(0.01).fit(1.0 * (X > 0), y).coef_
    ys = [y.tolist(), y[:, None], pd.Series(y, dtype="Float64"), pd.DataFrame(y), pl.Series(y)]
    Xs = [X > 0, pd.DataFrame(X > 0, dtype="boolean"), pl.DataFrame(X > 0), sparse.csr_array(X > 0)]
    for features, target in zip(2 * Xs, [*ys, y.repeat(2)[::2], y.astype(">f8")]):
        assert proxcy.Lasso(0.01).fit(features, target).coef_ == pytest.approx(expected)


@every_solver
@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_inputs_are_untouched(name, solver):
    model = changed(MODELS[name], solver=solver, penalty_weights=np.r_[np.inf, np.ones(5)])
    X, y = sample(model)
    matrix, weights = untidy(X), np.ones(len(y))
    for array in X, y, weights, model.penalty_weights, matrix.data, matrix.indices:
        array.flags.writeable = False
    for form in X, matrix:
        model.fit(form, y, weights).predict(form)
        proxcy.PathCV(model, alphas=2, eps=0.1, cv=2).fit(form, y, weights)
    assert (matrix.indices == untidy(X).indices).all()


@every_solver
@pytest.mark.parametrize("name", [name for name in MODELS if name != "fused"])
def test_integer_weights_repeat_rows(name, solver):
    model = changed(MODELS[name], solver=solver, standardize=True, tol=1e-10)
    if name == "huber":
        model.delta = "auto"
    (X, y), counts = sample(model), np.arange(60) % 4
    weighted = proxcy.regularization_path(model, X, y, counts, alphas=3, eps=0.1)
    repeated = proxcy.regularization_path(
        model, X.repeat(counts, 0), y.repeat(counts), alphas=3, eps=0.1
    )
    assert weighted.alphas == pytest.approx(repeated.alphas, rel=2e-4)
    assert weighted.coefs == pytest.approx(repeated.coefs, abs=2e-4)


BAD_COLUMNS = [
    ["one", "two", "six"],
    ["1", "2", "3"],
    pd.Categorical(["u", "v", "u"]),
    pd.date_range("2020", periods=3),
    pd.date_range("2020", periods=3, tz="UTC"),
    pd.to_timedelta([1, 2, 3]),
    [1.0, np.nan, 2.0],
    [1.0, np.inf, 2.0],
    pd.array([1, None, 2], "Int64"),
    pd.array([True, None, False], "boolean"),
    pd.array([1.0, None, 2.0], "float64[pyarrow]"),
    np.array([1, None, 2], object),
]


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("column", BAD_COLUMNS, ids=range(len(BAD_COLUMNS)))
def test_a_bad_column_is_named(column, library):
    good, frame = ({"good": [0.0, 1.0, 3.0], "bad": values} for values in ([1, 2, 2], column))
    good, frame, y = pd.DataFrame(good), pd.DataFrame(frame), [0, 1, 1]
    if library == "polars":
        good, frame = pl.from_pandas(good), pl.from_pandas(frame)
    for model in proxcy.Lasso(), proxcy.SparseLogisticRegression(), proxcy.LassoCV(cv=3, alphas=2):
        with pytest.raises(ValueError, match="Column 'bad' of X"):
            model.fit(frame, y)
        with pytest.raises(ValueError, match="Column 'bad' of X"):
            model.fit(good, y).predict(frame)


def test_a_bad_column_without_a_name_is_numbered():
    bad = np.array([[1, 2], [3, np.nan]])
    for X in bad, sparse.csr_array(bad), np.ma.masked_invalid(bad), [[1, 2], [3, "x"]]:
        with pytest.raises(ValueError, match="Column 1 of X"):
            proxcy.Lasso().fit(X, [0, 1])
        with pytest.raises(ValueError, match="Column 1 of X"):
            proxcy.Lasso().fit(np.eye(2), [0, 1]).predict(X)


def test_a_malformed_sparse_matrix_is_refused():
    X = sparse.csr_array(np.eye(3))
    model = proxcy.Lasso().fit(X, [1, 2, 3])
    X.indices[1] = 10**6
    for use in model.predict, lambda X: model.fit(X, [1, 2, 3]):
        with pytest.raises(ValueError, match="malformed"):
            use(X)


@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_four_million_sparse_columns(name):
    rng, p = np.random.default_rng(0), 4_000_000
    places = (
        np.arange(200).repeat(20),
        np.c_[rng.integers(p, size=(200, 19)), [p - 1] * 200].ravel(),
    )
    X = sparse.csr_array((rng.normal(size=4000), places), shape=(200, p))
    y = X[:, [p - 1]].toarray()[:, 0] > 0
    model = changed(MODELS[name], alpha=0.1).fit(X, y)
    assert np.flatnonzero(model.coef_).tolist() == [p - 1] and model.score(X, y) > 0.5


@pytest.mark.parametrize("order", "CF")
def test_float32_is_never_copied(order):
    X = np.random.default_rng(0).standard_normal((4000, 1000), np.float32).copy(order)
    model = proxcy.Lasso(0.3).fit(X[:9], X[:9, 0])
    tracemalloc.start()
    try:
        predictions = model.fit(X, X[:, 0]).predict(X)
        # A C-ordered X gets room for a cache of columns, whose pages are touched only as needed.
        peak = tracemalloc.get_traced_memory()[1] - (order == "C") * 2 * X.nbytes
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 4
    assert model.coef_.dtype == predictions.dtype == np.float32


@every_model
@pytest.mark.parametrize("shape", [(0, 6), (5, 0), (5,), (5, 2, 3)])
def test_shapes_that_are_no_matrix(model, shape):
    with pytest.raises(ValueError, match="0 sample|0 feature|2D array|dim 3"):
        changed(model).fit(np.ones(shape), np.arange(shape[0]) % 2)


@pytest.mark.parametrize(
    "name, value",
    [
        ("alpha", -1),
        ("alpha", np.nan),
        ("alpha", "big"),
        ("l1_ratio", 1.5),
        ("tol", -1),
        ("max_iter", 0),
        ("max_iter", 2.5),
        ("solver", "lars"),
        ("fit_intercept", "no"),
        ("standardize", None),
        ("positive", 2),
        ("selection", "greedy"),
        ("penalty_weights", [1, 2]),
        ("penalty_weights", -1),
        ("penalty_weights", {"a": 1}),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        proxcy.ElasticNet(**{name: value}).fit(*sample(proxcy.Lasso()))


@pytest.mark.parametrize("weights", [[1, -1, 1], [0, 0, 0], [1, np.nan, 1], [1, 1], [[1, 1, 1]]])
def test_bad_sample_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        proxcy.Lasso().fit(np.eye(3), [1, 2, 3], weights)

"""Odd shapes, layouts, types, values and parameters: the clean fit or an error, never a crash."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from regressions import MODELS, SOLVERS, changed
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import proxcy
from proxcy import plot

pytestmark = pytest.mark.filterwarnings("error")
one_of = st.sampled_from
DTYPES = ["f8", "f4", ">f8", ">f4", "f2", "i8", "i1", "g", "O"]
LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "strided": lambda x: x.repeat(2, 0)[::2],
    "gapped": lambda x: x.repeat(2, -1)[..., ::2],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "rows reversed": lambda x: x[::-1].copy()[::-1],
    "columns reversed": lambda x: np.asfortranarray(x[..., ::-1])[..., ::-1],
    "unaligned": lambda x: np.frombuffer(b" " + x.tobytes(), x.dtype, offset=1).reshape(x.shape),
    "broadcast": lambda x: np.broadcast_to(x[:1], x.shape) if (x == x[:1]).all() else x,
    "list": np.ndarray.tolist,
}
SETTINGS = {
    "alpha": [0, 1e-3, 1, 1e30],
    "l1_ratio": [0, 0.5, 1],
    "fit_intercept": [False],
    "standardize": [True],
    "positive": [True],
    "penalty_weights": [0, 2.0, np.inf],
    "bounds": [(0, None), (-1, 1), (0.25, 0.25), (-1e30, 1e30)],
    "sum_to": [0, 1],
    "l1_radius": [0, 1, 1e30],
    "l2_radius": [0, 1, 1e30],
    "monotone": ["increasing", "decreasing"],
    "groups": [1, 3],
    "class_weight": ["balanced"],
    "delta": ["auto", 0.1],
}
NONSENSE = [None, -1, 0, 2.5, np.nan, np.inf, True, "x", 1j, [], [1, 2], [[1]], {}, {"a": 1}]
# What sound data can still be refused for.
REASONS = "class|Every count|No coefficients|bounds|solver|l1_ratio=0|group|cv gives|n_splits"
SEARCHES = [proxcy.LassoCV(), proxcy.ElasticNetCV(), *map(proxcy.PathCV, MODELS.values())]


def disguised(draw, values, matrix=False):
    """The same whole numbers in another container."""
    if matrix and draw(st.booleans()):
        X = sparse.coo_array(values.astype(draw(one_of(["f8", "f4", "i8"]))))
        X = X.asformat(draw(one_of(["csr", "csc", "coo", "bsr", "lil", "dok"])))
        if X.format in ("csr", "csc") and draw(st.booleans()):
            X.indices, X.indptr = X.indices.astype("i8"), X.indptr.astype("i8")
        return X
    array, layout = values.astype(draw(one_of(DTYPES))), draw(one_of(list(LAYOUTS)))
    return array if (array.dtype, layout) == (object, "unaligned") else LAYOUTS[layout](array)


def table(draw, model):
    """Small whole numbers, which every type holds, and often degenerate ones."""
    n, p = draw(one_of([12, 1, 2, 3, 7, 33, 70])), draw(one_of([3, 1, 2, 5, 9, 17, 45]))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    X = rng.integers(-3, 4, (n, p)) * (rng.random((n, p)) < draw(one_of([1, 0.3, 0])))
    X[:, -1] = [X[:, -1], X[:, 0], 2][draw(st.integers(0, 2))]
    y = np.abs(X[:, 0] + rng.integers(0, 4, n))
    if hasattr(model, "predict_proba"):
        y %= draw(one_of([2, 2, 3]))
    weights = np.append(1, rng.integers(0, 3, n - 1)) if draw(st.booleans()) else np.ones(n)
    return X.astype(float), y.astype(float), weights.astype(float)


def configured(draw, model):
    names = [name for name in SETTINGS if name in model.get_params()]
    chosen = {
        name: draw(one_of(SETTINGS[name])) for name in draw(st.lists(one_of(names), max_size=3))
    }
    solver = draw(one_of(["auto", *SOLVERS]))
    return changed(model, solver=solver, tol=1e-9, max_iter=200, **chosen)


@contextmanager
def patiently():
    """A fit may stop short, so long as it says so."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield caught


def attempt(call, *arguments, **keywords):
    """The result, or None if it stopped short or was refused for a reason."""
    with patiently() as caught:
        try:
            result = call(*arguments, **keywords)
        except ValueError as error:
            assert any(reason in str(error) for reason in REASONS.split("|"))
            return None
    assert getattr(result, "converged_", not caught) == (not caught)
    return None if caught else result


def assert_same_fit(model, clean, X, y, weights, odd):
    """The loss's slopes are unique where the coefficients are not."""
    method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
    found, expected = getattr(model, method)(odd), getattr(clean, method)(X)
    assert found.shape == expected.shape
    if hasattr(clean, "delta_"):
        found, expected = (np.clip(z - y, -clean.delta_, clean.delta_) for z in (found, expected))
    assert found[weights > 0] == pytest.approx(expected[weights > 0], abs=1e-2)


def comparable(model):
    # Beside such a penalty on coefficients that cannot be zero, the loss is below round-off.
    return model.alpha < 1e30 or not np.any(model.coef_)


@given(st.data())
def test_every_container_gives_the_clean_fit(data):
    draw = data.draw
    model = configured(draw, draw(one_of(list(MODELS.values()))))
    X, y, weights = table(draw, model)
    odd, target = disguised(draw, X, matrix=True), disguised(draw, y)
    if hasattr(model, "predict_proba") and np.asarray(target).dtype.kind == "O":
        target = y  # scikit-learn takes no labels of that type but text
    clean = attempt(changed(model, solver="auto").fit, X, y, weights)
    if attempt(model.fit, odd, target, disguised(draw, weights)) and clean and comparable(clean):
        assert_same_fit(model, clean, X, y, weights, odd)
    assert np.array_equal(odd.toarray() if sparse.issparse(odd) else odd, X)


@given(st.data())
def test_searches_and_paths_hold_clean_fits(data):
    draw = data.draw
    search = changed(draw(one_of(SEARCHES)), cv=2)
    search.alphas = draw(one_of([1, 3, [0.1, 1, 0.1], [0.5, 0]]))
    if isinstance(search, proxcy.PathCV):
        model = search.estimator = configured(draw, search.estimator)
    else:
        search.set_params(tol=1e-9, fit_intercept=False)
        model = proxcy.ElasticNet(l1_ratio=getattr(search, "l1_ratio", 1), fit_intercept=False)
    X, y, weights = table(draw, model)
    odd = disguised(draw, X, matrix=True)

    def clean(alpha):
        return attempt(changed(model, alpha=alpha, solver="auto", tol=1e-9).fit, X, y, weights)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        if attempt(search.fit, odd, y, weights) and (best := clean(search.alpha_)):
            assert_same_fit(search, best, X, y, weights, odd)
    if isinstance(search, proxcy.PathCV):
        path = attempt(proxcy.regularization_path, model, odd, y, weights, alphas=search.alphas)
        path = path and (path.alphas[-1], path.coefs[-1], path.intercepts[-1])
    else:
        path = attempt(search.path, odd, y, alphas=search.alphas, sample_weight=weights, tol=1e-9)
        path = path and (path[0][-1], path[1][:, -1], 0.0)
    if path and (last := clean(path[0])):
        traced = changed(model)
        vars(traced).update(vars(last), coef_=path[1], intercept_=path[2])
        assert_same_fit(traced, last, X, y, weights, odd)


def test_text_positions_an_empty_path_and_a_misshapen_ridge_are_refused():
    with pytest.raises(ValueError, match="text"):
        proxcy.TrendFilter().fit(["1", "2", "3"], [0.0, 1.0, 0.0])
    with pytest.raises(TypeError, match="path must come from"):
        plot.coefficient_path((), ax=Figure().subplots())
    with pytest.raises(ValueError, match="weight"):
        (proxcy.functions.SquaredL2(np.ones(3)) + proxcy.functions.Box(0, 1)).prox(0.0)


def damaged(draw, X):
    """A matrix that nothing may take."""
    kind = draw(one_of(["value", "sparse value", "index", "shape", "type"]))
    if kind == "shape":
        return draw(one_of([X[:0], X[:, :0], X[None], X[0, 0], None]))
    if kind == "type":
        return X.astype(draw(one_of(["c16", "U3", "M8[s]"])))
    X = X.astype(draw(one_of(["f8", "f4"])))
    place = draw(st.integers(0, X.size - 1))
    X.flat[place] = 1 if kind == "index" else draw(one_of([np.nan, np.inf, -np.inf]))
    if kind == "value":
        return LAYOUTS[draw(one_of(list(LAYOUTS)))](X)
    X = sparse.coo_array(X).asformat(draw(one_of(["csr", "csc", "coo", "bsr"])))
    if kind == "index":
        indices = getattr(
            X, draw(one_of(["row", "col"] if X.format == "coo" else ["indices", "indptr"]))
        )
        indices[place % len(indices)] = draw(one_of([-1, -(2**31), 10**4, 2**31 - 1]))
    return X


@given(st.data())
def test_damaged_data_is_refused(data):
    draw = data.draw
    model = changed(draw(one_of([*MODELS.values(), *SEARCHES, proxcy.TrendFilter()])))
    model.set_params(**{"cv": 2, "alphas": 2} if hasattr(model, "cv") else {})
    X, y, weights = table(draw, model)
    X = X[:, :1] if isinstance(model, proxcy.TrendFilter) else X
    bad = damaged(draw, X)
    calls = [model.fit, proxcy.lasso_path, proxcy.enet_path]
    with pytest.raises((ValueError, TypeError)):
        draw(one_of([*calls, lambda *both: proxcy.regularization_path(model, *both)]))(bad, y)
    spoilt = [y[1:], np.append(np.inf, y[1:]), y + 1j, y[None, None]]
    with pytest.raises(ValueError):
        model.fit(X, draw(one_of(spoilt)))
    with pytest.raises(ValueError):
        model.fit(X, y, draw(one_of([*spoilt, -weights, 0 * weights, np.nan * weights])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        fitted = attempt(model.fit, X, y)
    for wrong in [bad, np.c_[X, X]] if fitted else []:
        with pytest.raises((ValueError, TypeError)):
            model.predict(wrong)


@given(st.data())
def test_a_nonsense_parameter_is_named_or_harmless(data):
    draw = data.draw
    model = changed(draw(one_of([*MODELS.values(), *SEARCHES, proxcy.TrendFilter()])))
    model.set_params(**{"cv": 2, "alphas": 2} if hasattr(model, "cv") else {})
    name = draw(one_of(sorted(model.get_params(deep=False).keys() - {"verbose", "cv"})))
    setattr(model, name, draw(one_of(NONSENSE)))
    X = np.random.default_rng(0).normal(size=(12, 1 if hasattr(model, "lam") else 2))
    try:
        with patiently():
            model.fit(X, np.arange(12) % 2)
    except (ValueError, TypeError) as error:
        assert name in str(error)
    else:
        assert np.isfinite(model.predict(X)).all()


@given(st.data())
def test_trends_and_plots(data):
    draw = data.draw
    model = configured(draw, draw(one_of(list(MODELS.values()))))
    X, y, weights = table(draw, model)
    ax, kind = Figure().subplots(), draw(one_of(plot.__all__))
    alphas = draw(one_of([1, 3, [0], [1, 0, 1]]))
    if kind == "trend":
        model = proxcy.TrendFilter(draw(one_of([0, 1, 1e9, "auto"])), order=draw(st.integers(0, 3)))
        clean = changed(model).fit(X[:, :1], y, weights)
        x, target = disguised(draw, X[:, :1]), disguised(draw, y)
        model.fit(x, target, disguised(draw, weights))
        assert model.predict(x) == pytest.approx(clean.predict(X[:, :1]), abs=1e-3)
        drawn = plot.trend(model, x, target, ax=ax)
    elif kind == "convergence":
        fitted = attempt(model.fit, X, y)
        drawn = fitted and plot.convergence(draw(one_of([model, [model], {"a": model}])), ax=ax)
    elif kind == "cv_curve":
        rows = np.arange(len(y))
        search = attempt(proxcy.PathCV(model, alphas=alphas, cv=[(rows, rows)]).fit, X, y)
        drawn = search and plot.cv_curve(search, ax=ax)
    else:
        path = attempt(proxcy.regularization_path, model, X, y, alphas=alphas)
        drawn = path and plot.coefficient_path(path, n_labels=draw(st.integers(0, 3)), ax=ax)
    if drawn:
        assert ax.lines and not any(np.isnan(line.get_xydata()).any() for line in ax.lines)
    with pytest.raises((ValueError, TypeError)):
        getattr(plot, kind)(draw(one_of([*NONSENSE, (), (1, 2), changed(model)])), ax=ax)

"""Odd shapes, layouts, types, values and parameters: the clean fit or an error, never a crash."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from odd_data import (
    NONSENSE,
    assert_same_fit,
    attempt,
    comparable,
    configured,
    damaged,
    disguised,
    one_of,
    patiently,
    table,
)
from regressions import MODELS, changed
from scipy import sparse
from tally import compares, tally

import proxcy
from proxcy import plot

pytestmark = pytest.mark.filterwarnings("error")
SEARCHES = [proxcy.LassoCV(), proxcy.ElasticNetCV(), *map(proxcy.PathCV, MODELS.values())]


@compares(0.6)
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


@compares(0.8)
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


@compares(0.5)
@given(st.data())
def test_scores_offsets_and_many_targets(data):
    draw = data.draw
    model = configured(draw, draw(one_of(list(MODELS.values()))))
    X, y, weights = table(draw, model)
    poisson, odd = isinstance(model, proxcy.SparsePoissonRegressor), disguised(draw, X, matrix=True)
    offset = X[::-1, 0] if poisson else 0.0
    plain, more = ({"offset": offset}, {"offset": disguised(draw, offset)}) if poisson else ({}, {})
    if isinstance(model, proxcy.ElasticNet | proxcy.ConstrainedLeastSquares):
        y = np.c_[y, X[:, 0], 0 * y]
    target = y if hasattr(model, "predict_proba") else disguised(draw, y)
    if not attempt(model.fit, X, target, weights, **more):
        return
    eta = X @ model.coef_.T + model.intercept_ + offset
    if hasattr(model, "predict_proba"):
        assert model.decision_function(odd).ravel() == pytest.approx(eta.ravel(), 1e-4, 1e-4)
        assert np.exp(model.predict_log_proba(odd)) == pytest.approx(
            model.predict_proba(odd), abs=1e-6
        )
    elif not poisson or eta.max() < 80:
        assert model.predict(odd, **more) == pytest.approx(
            np.exp(eta) if poisson else eta, 1e-4, 1e-4
        )
    tally["compared"] += 1
    if (
        y.ndim == 2
        and (one := attempt(changed(model).fit, X, y[:, 1], weights))
        and comparable(one)
    ):
        assert eta[weights > 0, 1] == pytest.approx(one.predict(X)[weights > 0], abs=5e-4)
    if hasattr(model, "sparse_coef_"):
        assert np.array_equal(model.sparse_coef_.toarray(), np.atleast_2d(model.coef_))
    if np.ptp(y[weights > 0], axis=0).all() and np.abs(eta).max() < 80:
        score = model.score(X, target, disguised(draw, weights), **more)
        assert score == pytest.approx(model.score(X, y, weights, **plain), 1e-5, 1e-5)
    if poisson:
        with pytest.raises((ValueError, TypeError), match="offset"):
            model.fit(X, y, offset=draw(one_of([np.r_[y, y], y * np.nan, y + 1j, "x"])))


def test_text_positions_an_empty_path_and_a_misshapen_ridge_are_refused():
    with pytest.raises(ValueError, match="text"):
        proxcy.TrendFilter().fit(["1", "2", "3"], [0.0, 1.0, 0.0])
    with pytest.raises(TypeError, match="path must come from"):
        plot.coefficient_path((), ax=Figure().subplots())
    with pytest.raises(ValueError, match="weight"):
        (proxcy.functions.SquaredL2(np.ones(3)) + proxcy.functions.Box(0, 1)).prox(0.0)


@given(st.data())
def test_damaged_data_is_refused(data):
    draw = data.draw
    model = changed(draw(one_of([*MODELS.values(), *SEARCHES, proxcy.TrendFilter()])))
    model.set_params(**{"cv": 2, "alphas": 2} if hasattr(model, "cv") else {})
    X, y, weights = table(draw, model)
    X = X[:, :1] if isinstance(model, proxcy.TrendFilter) else X
    warnings.filterwarnings("ignore", "The least populated class")  # pytest restores the filters
    bad = damaged(draw, X)
    calls = [model.fit, proxcy.lasso_path, proxcy.enet_path]
    with pytest.raises((ValueError, TypeError)):
        draw(one_of([*calls, lambda *both: proxcy.regularization_path(model, *both)]))(bad, y)
    spoilt = [y[1:], np.append(np.inf, y[1:]), y + 1j, y[None, None]]
    with pytest.raises(ValueError):
        model.fit(X, draw(one_of(spoilt)))
    with pytest.raises(ValueError):
        model.fit(X, y, draw(one_of([*spoilt, -weights, 0 * weights, np.nan * weights])))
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


@compares(0.5)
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
        assert model.predict(x) == pytest.approx(clean.predict(X[:, :1]), abs=1e-9)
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
        tally["compared"] += 1
    with pytest.raises((ValueError, TypeError)):
        getattr(plot, kind)(draw(one_of([*NONSENSE, (), (1, 2), changed(model)])), ax=ax)

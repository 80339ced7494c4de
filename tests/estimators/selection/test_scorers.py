"""Scorers and splitters in cross-validation: what they are given, and folds that lack a class."""

import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

import proxcy as px

_rng = np.random.default_rng(0)
X = _rng.normal(size=(120, 4))
ETA = X @ [2, -1, 0.2, 0] + _rng.normal(size=120)
LABELS = np.array(["u", "v", "w"])[np.digitize(ETA, [-1, 1])]
WEIGHTS = _rng.uniform(0.1, 3, 120)
MODEL = px.SparseLogisticRegression(0.02, tol=1e-12)
ROWS = np.arange(120)


def score(model, y, fold, scoring, *weights, **params):
    search = px.PathCV(model, alphas=[model.alpha], cv=[fold], scoring=scoring)
    return -search.fit(X, y, *weights, **params).loss_path_.item()


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("class_weight", ["balanced", {"u": 5}, {"v": 0}])
def test_class_weight_reaches_the_fit_and_not_the_scorer(class_weight, weights):
    model = clone(MODEL).set_params(class_weight=class_weight)
    wanted = clone(model).fit(X, LABELS, weights).score(X, LABELS, weights)
    assert score(model, LABELS, (ROWS, ROWS), "accuracy", weights) == pytest.approx(wanted)


@pytest.mark.parametrize("scoring", [None, "accuracy"])
def test_labels_are_matched(scoring):
    index = [f"row {k}" for k in ROWS]
    frame, given = (
        pd.DataFrame(X, index),
        {"y": LABELS, "sample_weight": WEIGHTS, "groups": ROWS % 7},
    )
    backwards = {name: pd.Series(value, index)[::-1] for name, value in given.items()}
    search = px.PathCV(clone(MODEL), alphas=2, eps=0.1, cv=GroupKFold(2), scoring=scoring)
    wanted = clone(search).set_params(estimator__class_weight={"u": 1, "w": 3}).fit(X, **given)
    search.set_params(estimator__class_weight=pd.Series({"w": 3, "u": 1})).fit(frame, **backwards)
    assert_allclose(search.loss_path_, wanted.loss_path_)
    del backwards["groups"]
    assert search.score(frame, **backwards) == wanted.score(X, LABELS, WEIGHTS)


def against_rest(metric, y, p):
    return np.mean([metric(y == "u", p[:, 0]), metric(y == "w", p[:, 2])])


def log_loss(y, p):
    return -metrics.log_loss(y, p, labels=list("uvw"))


def given_the_classes_present(y, p):
    return -metrics.log_loss(y, p[:, ::2] / p[:, ::2].sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    "scoring, wanted",
    [
        (None, log_loss),
        ("neg_log_loss", log_loss),
        ("roc_auc_ovr", lambda y, p: against_rest(metrics.roc_auc_score, y, p)),
        ("roc_auc_ovo", lambda y, p: against_rest(metrics.roc_auc_score, y, p)),
        ("accuracy", lambda y, p: np.mean(np.array(list("uvw"))[p.argmax(axis=1)] == y)),
        ("top_k_accuracy", lambda y, p: np.mean(np.array(list("uvw"))[p.argmin(axis=1)] != y)),
        (lambda m, X, y: -metrics.log_loss(y, m.predict_proba(X)), given_the_classes_present),
    ],
)
def test_a_class_absent_from_the_test_rows(scoring, wanted):
    test = ROWS[LABELS != "v"]
    p = clone(MODEL).fit(X, LABELS).predict_proba(X[test])
    assert score(MODEL, LABELS, (ROWS, test), scoring) == pytest.approx(wanted(LABELS[test], p))


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "roc_auc_ovr", "f1_macro"])
@pytest.mark.parametrize("count, lacking", [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2), (4, 1)])
def test_a_class_absent_from_the_training_rows(count, lacking, scoring):
    y = ETA.argsort().argsort() * count // 120
    train, p = ROWS[y != lacking], np.zeros((120, count))
    seen = np.arange(count) != lacking
    p[:, seen] = 1 if count == 2 else clone(MODEL).fit(X[train], y[train]).predict_proba(X)
    wanted = {
        "roc_auc_ovr": metrics.roc_auc_score(np.eye(count)[y], p),
        "f1_macro": metrics.f1_score(y, p.argmax(axis=1), average="macro"),
    }.get(scoring, -metrics.log_loss(y, p))
    assert score(MODEL, y, (train, ROWS), scoring) == pytest.approx(wanted)


def test_a_fold_with_no_score_is_left_out():
    y = ETA > 0
    folds = [*KFold(2).split(X), (ROWS, ROWS[y])]
    with pytest.warns(UserWarning, match="undefined in 1 of 3 folds"):
        search = px.PathCV(MODEL, alphas=[0.02], cv=folds, scoring="roc_auc").fit(X, y)
    assert_allclose(
        -search.loss_path_[0], cross_val_score(MODEL, X, y, cv=folds[:2], scoring="roc_auc")
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("model", [MODEL, px.SparsePoissonRegressor()])
def test_a_training_fold_without_an_event_favours_no_alpha(model, lazy):
    y = (ETA > 0) * 1.0
    search = px.PathCV(model, alphas=2, eps=0.1, cv=[(ROWS[y == 0], ROWS), (ROWS, ROWS)])
    losses = search.fit(da.from_array(X) if lazy else X, y).loss_path_
    assert np.isfinite(losses).all() and losses[0, 0] == losses[1, 0] > losses[0, 1]
    assert search.alpha_ == search.alphas_[1]


def weighted_error(y, predicted, sample_weight=None):
    return -np.average((y - predicted) ** 2, weights=sample_weight)


@pytest.mark.parametrize(
    "routing, request_, weights",
    [
        (False, None, WEIGHTS),
        (True, None, WEIGHTS),
        (True, True, WEIGHTS),
        (True, False, None),
        (True, "other", WEIGHTS[::-1]),
    ],
)
def test_a_scorer_gets_the_weights_it_asks_for(routing, request_, weights):
    model, scorer, test = px.Lasso(0.1, tol=1e-12), metrics.make_scorer(weighted_error), ROWS[::2]
    params = {"other": weights} if request_ == "other" else {}
    with sklearn.config_context(enable_metadata_routing=routing):
        if request_ is not None:
            scorer.set_score_request(sample_weight=request_)
        found = score(model, ETA, (ROWS, test), scorer, WEIGHTS, **params)
    predicted = model.fit(X, ETA, WEIGHTS).predict(X[test])
    assert found == pytest.approx(
        weighted_error(ETA[test], predicted, None if weights is None else weights[test])
    )


def test_a_scorer_that_takes_no_weights():
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        found = score(MODEL, LABELS, (ROWS, ROWS), lambda m, X, y: m.score(X, y), WEIGHTS)
    assert found == clone(MODEL).fit(X, LABELS, WEIGHTS).score(X, LABELS)


SEARCHES = [px.LassoCV(alphas=2), px.ElasticNetCV(alphas=2), px.PathCV(px.Lasso(), alphas=2)]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("search", SEARCHES)
def test_a_splitter_gets_what_it_asks_for(search, routing, lazy):
    seen = {}

    class Recording(KFold):
        __metadata_request__split = {"sample_weight": True, "groups": True}

        def split(self, X, y=None, groups=None, sample_weight=None):
            seen.update(groups=groups, sample_weight=sample_weight)
            return super().split(X, y)

    with sklearn.config_context(enable_metadata_routing=routing):
        search = clone(search).set_params(cv=Recording(2))
        search.fit(da.from_array(X) if lazy else X, ETA, WEIGHTS, groups=ROWS)
        with pytest.raises(TypeError, match="colour"):
            search.fit(X, ETA, colour=ROWS)
    assert np.array_equal(seen["groups"], ROWS)
    assert np.array_equal(seen["sample_weight"], WEIGHTS if routing else None)


def test_every_thread_has_the_callers_configuration():
    both = threading.Barrier(2, timeout=30)

    def scorer(model, X, y):
        both.wait()
        return sklearn.get_config()["working_memory"]

    with sklearn.config_context(working_memory=7):
        search = px.PathCV(px.Lasso(), alphas=1, cv=2, scoring=scorer, n_jobs=2).fit(X, ETA)
    assert search.loss_path_.tolist() == [[-7, -7]]


@pytest.mark.parametrize("model", [*SEARCHES, MODEL, px.PathCV(MODEL, alphas=[0.02])])
def test_select_from_model_keeps_every_nonzero(model):
    selector = SelectFromModel(model).fit(X, ETA > 0)
    sizes = np.abs(selector.estimator_.coef_).ravel()
    assert ((sizes > 0) & (sizes < sizes.mean())).any()
    assert selector.get_support().tolist() == (sizes > 0).tolist()

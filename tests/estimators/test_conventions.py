"""The estimators are good citizens of scikit-learn."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from regressions import MODELS, every_model, sample
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

import proxcy

SEARCHES = [
    proxcy.LassoCV(alphas=5, cv=3),
    proxcy.ElasticNetCV(alphas=5, cv=3),
    proxcy.PathCV(proxcy.ConstrainedLeastSquares(), alphas=3, eps=0.01, cv=2),
    proxcy.PathCV(proxcy.SparseLogisticRegression(), alphas=2, eps=0.1, cv=2),
]
DEFAULTS = [type(model)() for model in MODELS.values()]


@pytest.mark.parametrize("estimator", DEFAULTS + SEARCHES, ids=repr)
def test_check_estimator(estimator):
    check_estimator(estimator, on_skip=None)
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV", "enet_path"])
def test_every_argument_of_scikit_learn_is_taken(name):
    theirs = set(inspect.signature(getattr(linear_model, name)).parameters)
    if name.endswith("CV"):
        theirs.discard("n_alphas")  # which scikit-learn 1.9 no longer has
    assert theirs <= set(inspect.signature(getattr(proxcy, name)).parameters)


@every_model
def test_pipeline_grid_search_clone_and_pickle(model):
    X, y = sample(model)
    pipeline = make_pipeline(StandardScaler(), model)
    key = f"{pipeline.steps[-1][0]}__alpha"
    search = GridSearchCV(pipeline, {key: [1e3, 0.01]}, cv=2, error_score="raise").fit(X, y)
    assert search.best_params_[key] == 0.01
    restored = pickle.loads(pickle.dumps(search.best_estimator_))
    assert (restored.predict(X) == clone(restored).fit(X, y).predict(X)).all()


@every_model
def test_a_pickle_names_nothing_private(model):
    X, y = sample(model)
    assert b"proxcy._" not in pickle.dumps(proxcy.PathCV(model, alphas=2, cv=2).fit(X, y))


def test_feature_names_are_forgotten_by_a_fit_without_them():
    X, y = sample(proxcy.Lasso())
    for model in proxcy.Lasso(), proxcy.LassoCV(alphas=3):
        model.fit(pd.DataFrame(X).add_prefix("x"), y).fit(X, y)
        assert not hasattr(model, "feature_names_in_")


def test_routing_of_weights_offset_and_groups():
    X, y = sample(proxcy.SparsePoissonRegressor())
    rng = np.random.default_rng(0)
    extra = {"sample_weight": rng.random(len(y)), "offset": rng.random(len(y))}
    groups, scaled = np.arange(len(y)) % 3, StandardScaler().fit_transform(X)
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        plain = proxcy.SparsePoissonRegressor()
        for model in plain, proxcy.PathCV(plain, alphas=4, cv=GroupKFold(2)):
            model.set_fit_request(sample_weight=True, offset=True).set_predict_request(offset=True)
            model.set_score_request(sample_weight=True, offset=True)
            search = GridSearchCV(model, {}, cv=GroupKFold(3), error_score="raise")
            pipeline = make_pipeline(scaler, search).fit(X, y, groups=groups, **extra)
            grouped = {} if model is plain else {"groups": groups}
            direct = clone(model).fit(scaled, y, **extra, **grouped)
            assert np.isfinite(search.best_score_)
            pipeline.steps[-1] = "model", search.best_estimator_
            routed = pipeline.predict(X, offset=extra["offset"])
            assert routed == pytest.approx(direct.predict(scaled) * np.exp(extra["offset"]))
            assert pipeline.score(X, y, **extra) == pytest.approx(direct.score(scaled, y, **extra))


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_the_splitter(routing):
    X, y = sample(proxcy.Lasso())
    groups = np.arange(len(y)) % 3
    expected = proxcy.LassoCV(cv=GroupKFold(3).split(X, y, groups)).fit(X, y)
    with sklearn.config_context(enable_metadata_routing=routing):
        model = proxcy.LassoCV(cv=GroupKFold(3))
        make_pipeline(model).fit(X, y, **{"groups" if routing else "lassocv__groups": groups})
        with pytest.raises(TypeError, match="colour"):
            model.fit(X, y, colour=groups)
    assert (model.mse_path_ == expected.mse_path_).all()

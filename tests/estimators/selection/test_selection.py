"""Paths, the automatic grid, and cross-validation."""

import numpy as np
import pytest
from regressions import MODELS, changed, every_model, every_solver, sample
from scipy import sparse
from scipy.special import huber
from sklearn import linear_model
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import proxcy

X, y = sample(proxcy.Lasso(), p=10)
WEIGHTS = np.arange(len(y)) % 4 * 1.0
TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def count(name, number):
    """scikit-learn's keyword for the number of alphas, which changed between releases."""
    import sklearn

    release = tuple(map(int, sklearn.__version__.split(".")[:2]))
    return {
        "alphas" if release >= ((1, 7) if name.endswith("CV") else (1, 9)) else "n_alphas": number
    }


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize(
    "target", [y, y[:, None], np.c_[y, X[:, 4] - y]], ids=["1-D", "one", "two"]
)
def test_path_functions_equal_scikit_learn(name, container, target):
    settings = count(name, 8) | TIGHT | {"eps": 0.01, "return_n_iter": True}
    ours = getattr(proxcy, name)(container(X), target, **settings)
    theirs = getattr(linear_model, name)(X, target, **settings)
    assert [np.shape(part) for part in ours] == [np.shape(part) for part in theirs]
    assert ours[0] == pytest.approx(theirs[0], rel=1e-10)
    assert ours[1] == pytest.approx(theirs[1], abs=1e-6)


def test_path_function_arguments():
    alphas, coefs, _ = proxcy.Lasso.path(X.astype("f4"), y, alphas=[0, 1, 0.1], coef_init=X[0])
    assert alphas.tolist() == [1, 0.1, 0] and coefs.dtype == np.float32
    assert coefs[:, -1] == pytest.approx(np.linalg.lstsq(X, y, rcond=None)[0], abs=1e-5)
    assert proxcy.lasso_path(X, y, n_alphas=4, positive=True)[1].min() == 0
    for name, value in {
        "coef_init": [1],
        "colour": 1,
        "alphas": [-1],
        "eps": 0,
        "l1_ratio": 0,
    }.items():
        with pytest.raises(ValueError, match=name):
            proxcy.enet_path(X, y, **{name: value})


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    "name, settings",
    [
        ("LassoCV", count("CV", 12)),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "positive": True, "fit_intercept": False}),
        ("ElasticNetCV", count("CV", 6) | {"l1_ratio": [0.3, 0.9]}),
        ("ElasticNetCV", {"alphas": [0.01, 0.1], "l1_ratio": [0.3, 0.9]}),
    ],
)
def test_cross_validation_equals_scikit_learn(name, settings, container, weights):
    theirs = getattr(linear_model, name)(**settings, **TIGHT).fit(container(X), y, weights)
    settings = {key.removeprefix("n_"): value for key, value in settings.items()}
    ours = getattr(proxcy, name)(**settings, tol=1e-13).fit(container(X), y, weights)
    assert hasattr(ours, "l1_ratio_") == hasattr(theirs, "l1_ratio_")
    for key in {"alphas_", "mse_path_", "alpha_", "l1_ratio_", "coef_", "intercept_"} & {
        *dir(ours)
    }:
        assert getattr(ours, key) == pytest.approx(getattr(theirs, key), rel=1e-6, abs=1e-8), key


@every_solver
@pytest.mark.parametrize("name", [name for name in MODELS if name != "fused"])
def test_a_path_equals_single_fits(name, solver):
    model = changed(MODELS[name], solver=solver, tol=1e-10)
    data = sample(model)
    path = proxcy.regularization_path(model, *data, alphas=5, eps=0.05)
    assert path.solver == solver and path.converged.all() and not hasattr(model, "coef_")
    model.set_params(alpha=path.alphas[3]).fit(*data)
    assert path.coefs[3] == pytest.approx(model.coef_, abs=1e-4)
    assert path.intercepts[3] == pytest.approx(model.intercept_, abs=1e-4)


STARTS = [
    *MODELS.values(),
    proxcy.Lasso(positive=True, penalty_weights=[0, 1, 2, np.inf, 1, 1], standardize=True),
    proxcy.ConstrainedLeastSquares(l1_ratio=0.5, bounds=(0.1, 3)),
    proxcy.ConstrainedLeastSquares(sum_to=0),
    proxcy.ConstrainedLeastSquares(l2_radius=1),
    proxcy.ConstrainedLeastSquares(l1_ratio=0.5, monotone="increasing"),
    proxcy.ConstrainedLeastSquares(sum_to=1, l1_radius=1.5),
    proxcy.ConstrainedLeastSquares(sum_to=1, bounds=(0, None), penalty_weights=[3, 1, 2, 2, 2, 2]),
    proxcy.GroupLasso(groups=[[0, 1, 2], [3, 4]], penalty_weights=[1, 0, 2, 1, 1, 1]),
    proxcy.SparseLogisticRegression(sum_to=0),
]


@pytest.mark.parametrize("model", STARTS, ids=range(len(STARTS)))
def test_the_grid_starts_where_the_solution_first_moves(model):
    model = changed(model, tol=1e-12)
    data = sample(model)
    first = proxcy.regularization_path(model, *data, alphas=1).alphas[0]
    far, at, past = (model.set_params(alpha=k * first).fit(*data).coef_ for k in (50, 1, 0.998))
    assert np.abs(at - far).max() < 1e-6 < np.abs(past - far).max()


def test_solutions_that_never_move():
    simplex = proxcy.ConstrainedLeastSquares(bounds=(0, None), sum_to=1)
    for model, target in (
        (simplex, y),
        (proxcy.Lasso(), 0 * y),
        (proxcy.Lasso(penalty_weights=0), y),
    ):
        path = proxcy.regularization_path(model, X, target, alphas=3)
        assert (path.alphas > 0).all() and np.ptp(path.coefs, axis=0).max() < 1e-6


@pytest.mark.parametrize(
    "name, scoring",
    [
        ("constrained", "neg_mean_squared_error"),
        ("logistic", "neg_log_loss"),
        ("poisson", "neg_mean_poisson_deviance"),
        ("huber", lambda m, X, y: -huber(0.5, m.predict(X) - y).mean()),
    ],
)
def test_path_cv_equals_a_grid_search(name, scoring):
    model = changed(MODELS[name], tol=1e-11)
    data = sample(model)
    search = proxcy.PathCV(model, alphas=4, eps=0.03, cv=3).fit(*data)
    grid = GridSearchCV(model, {"alpha": search.alphas_}, scoring=scoring, cv=3).fit(*data)
    assert search.loss_path_.mean(1) == pytest.approx(-grid.cv_results_["mean_test_score"], 1e-5)
    assert search.alpha_ == grid.best_params_["alpha"] == search.best_estimator_.alpha
    assert search.predict(data[0]) == pytest.approx(grid.predict(data[0]))


def test_several_classes_and_a_scorer():
    features, labels = load_iris(return_X_y=True, as_frame=True)
    labels = np.array(["u", "v", "w"])[labels]
    own, scored = (
        proxcy.PathCV(proxcy.SparseLogisticRegression(), alphas=3, eps=0.05, cv=2, scoring=scoring)
        for scoring in (None, "neg_log_loss")
    )
    assert own.fit(features, labels).loss_path_ == pytest.approx(
        scored.fit(features, labels).loss_path_
    )
    assert own.coef_.shape == (3, 4) and own.score(features, labels) > 0.9


def test_standardize_acts_inside_each_fold():
    scaled = X * np.linspace(1, 9, len(X))[:, None]
    scaled[12:, 5] = 0  # empty within the first fold's training rows
    model = proxcy.LassoCV(alphas=[0.3, 0.1], standardize=True, tol=1e-12).fit(scaled, y)
    pipeline = make_pipeline(StandardScaler(), linear_model.Lasso(**TIGHT))
    grid = GridSearchCV(pipeline, {"lasso__alpha": [0.3, 0.1]}, scoring="neg_mean_squared_error")
    assert model.mse_path_.mean(1) == pytest.approx(
        -grid.fit(scaled, y).cv_results_["mean_test_score"]
    )


def test_one_standard_error_rule():
    least, sparing = (proxcy.LassoCV(rule=rule).fit(X, y) for rule in ("min", "1se"))
    means, errors = least.mse_path_.mean(1), least.mse_path_.std(1, ddof=1) / np.sqrt(5)
    within = means <= means.min() + errors[means.argmin()]
    assert sparing.alpha_ == least.alphas_[within].max() > least.alpha_


def test_integer_weights_repeat_rows_in_cross_validation():
    counts, folds = WEIGHTS.astype(int), np.arange(len(y)) % 4  # the first fold has no weight
    weighted = proxcy.LassoCV(cv=PredefinedSplit(folds), tol=1e-12).fit(X, y, counts)
    repeated = proxcy.LassoCV(cv=PredefinedSplit(folds.repeat(counts)), tol=1e-12)
    repeated.fit(X.repeat(counts, 0), y.repeat(counts))
    assert weighted.alphas_ == pytest.approx(repeated.alphas_)
    assert weighted.mse_path_ == pytest.approx(repeated.mse_path_)


@every_model
def test_threads_change_nothing(model):
    one, two = (
        proxcy.PathCV(model, alphas=3, cv=3, n_jobs=n_jobs).fit(*sample(model))
        for n_jobs in (1, -1)
    )
    assert (one.loss_path_ == two.loss_path_).all()


def test_progress_bars(capsys):
    proxcy.LassoCV(alphas=7, cv=3).fit(X, y)
    assert capsys.readouterr() == ("", "")
    proxcy.LassoCV(alphas=7, cv=3, verbose=True).fit(X, y)
    proxcy.lasso_path(X, y, alphas=9, verbose=True)
    out, bars = capsys.readouterr()
    assert out == "" and "21/21" in bars and "9/9" in bars


def test_folds_that_stop_short_warn():
    model = changed(MODELS["logistic"], max_iter=1)
    with pytest.warns(ConvergenceWarning) as caught:
        search = proxcy.PathCV(model, alphas=3, cv=2).fit(*sample(model))
    assert "of 6 solves" in str(caught[0].message) and not search.converged_


def test_unsupported_requests():
    for words, attempt in {
        "one target": lambda: proxcy.PathCV(proxcy.Lasso()).fit(X, np.c_[y, y]),
        "no offset": lambda: proxcy.PathCV(proxcy.Lasso()).fit(X, y, offset=y),
        "one of proxcy's": lambda: proxcy.regularization_path(linear_model.Lasso(), X, y),
        "rule": lambda: proxcy.LassoCV(rule="best").fit(X, y),
        "n_jobs": lambda: proxcy.LassoCV(n_jobs=0).fit(X, y),
        "alphas": lambda: proxcy.LassoCV(alphas=0).fit(X, y),
        "no training row": lambda: proxcy.LassoCV(cv=[([0], [1])]).fit(X, y, WEIGHTS),
    }.items():
        with pytest.raises((ValueError, TypeError), match=words):
            attempt()


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_one_standard_error_in_any_units(unit):
    search = proxcy.LassoCV(rule="1se", alphas=30)
    assert search.fit(X, unit * y).alpha_ / unit == pytest.approx(search.fit(X, y).alpha_)


def test_an_offset_that_the_estimator_does_not_take():
    with pytest.raises(ValueError, match="Lasso takes no offset"):
        proxcy.PathCV(proxcy.Lasso(), alphas=2).fit(X, y).predict(X, offset=y)

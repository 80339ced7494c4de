"""Draws of odd data and settings for Hypothesis, and the comparison with a clean fit."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
from hypothesis import strategies as st
from regressions import SOLVERS, changed
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from tally import tally

import proxcy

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
# What sound data can still be refused for, each with a test of whether the model gives cause.
REFUSALS = {
    "at least two classes|no row of class|need two classes|a y of 3 classes": is_classifier,
    "^Every count in y is zero": lambda model: type(model) is proxcy.SparsePoissonRegressor,
    "^With l1_ratio=0": lambda model: model.l1_ratio == 0,
    "not a multiple of groups": lambda model: model.groups > 1,
    "needs an exact prox": lambda model: model.solver == "proximal_gradient",
}
TOO_FEW_ROWS = "^cv gives|^Cannot have number of splits|^n_splits=2 cannot be greater"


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
    return changed(model, solver=solver, tol=1e-9, **chosen)


@contextmanager
def patiently():
    """A fit may stop short, so long as it says so."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.filterwarnings("ignore", "alpha has no effect")
        yield caught


def is_infeasible(model, p):
    """Whether the constraints among the `SETTINGS` contradict each other.

    They treat the coefficients alike, so if any point meets them, one with equal entries does.
    """
    lower, upper = getattr(model, "bounds", None) or (None, None)
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    limits = [0 if model.penalty_weights == np.inf else np.inf]
    for name, norm in [("l1_radius", p), ("l2_radius", np.sqrt(p))]:
        if (radius := getattr(model, name, None)) is not None:
            limits.append(radius / norm)
    lower, upper = max(lower, -min(limits)), min(upper, *limits)
    total = getattr(model, "sum_to", None)
    return lower > upper or (total is not None and not lower <= total / p <= upper)


def attempt(call, *arguments, **keywords):
    """The result, or None if it was refused for a reason, has no optimum or stopped short."""
    subject = getattr(call, "__self__", arguments[0])
    model = getattr(subject, "estimator", subject)
    X = keywords["XtX"] if "XtX" in keywords else arguments[subject is arguments[0]]
    with patiently() as caught:
        try:
            result = call(*arguments, **keywords)
        except proxcy.InfeasibleError:
            assert is_infeasible(model, len(X[0]) if type(X) is list else X.shape[1])
            return None
        except ValueError as error:
            due = [
                cause(model) for words, cause in REFUSALS.items() if re.search(words, str(error))
            ]
            assert any(due) or (hasattr(subject, "cv") and re.search(TOO_FEW_ROWS, str(error)))
            return None
    assert getattr(result, "converged_", not caught) == (not caught)
    for warning in caught:
        message = str(warning.message)
        if "separa" in message:  # there is no optimum to compare
            assert is_classifier(model) or type(model) is proxcy.SparsePoissonRegressor
        elif model.max_iter is None and "The sums cannot vouch" not in message:
            assert model.solver != "auto", message
            tally["stopped short"] += 1
    return None if caught else result


def assert_same_fit(model, clean, X, y, weights, odd):
    """The loss's derivatives are unique where the coefficients are not."""
    method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
    found, expected = np.asarray(getattr(model, method)(odd)), getattr(clean, method)(X)
    assert found.shape == expected.shape
    if hasattr(clean, "delta_"):
        found, expected = (np.clip(z - y, -clean.delta_, clean.delta_) for z in (found, expected))
    errors = np.reshape(found - expected, (len(y), -1))
    # A gap of tol times the objective bounds the mean square of the errors by about as much.
    assert np.average(errors**2, 0, weights).max() <= 1e-8 * (1 + np.average(y**2, 0, weights))
    tally["compared"] += 1


def comparable(model):
    # Beside such a penalty on coefficients that cannot be zero, the loss is below round-off.
    return model.alpha < 1e30 or not np.any(model.coef_)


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

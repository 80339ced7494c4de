"""Draws of odd data and settings for Hypothesis, and the comparison with a clean fit."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import strategies as st
from regressions import SOLVERS, changed
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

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
    found, expected = np.asarray(getattr(model, method)(odd)), getattr(clean, method)(X)
    assert found.shape == expected.shape
    if hasattr(clean, "delta_"):
        found, expected = (np.clip(z - y, -clean.delta_, clean.delta_) for z in (found, expected))
    assert found[weights > 0] == pytest.approx(expected[weights > 0], abs=1e-2)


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

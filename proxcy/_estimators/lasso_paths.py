"""scikit-learn's path functions."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from proxcy import _checks
from proxcy._estimators import inputs
from proxcy._estimators.base import Problem
from proxcy._estimators.data import Data
from proxcy._estimators.docs import documented
from proxcy._estimators.least_squares import ElasticNet
from proxcy._estimators.paths import trace
from proxcy._metrics.terms import Groups, Terms
from proxcy._threads import single_blas

_PARAMETERS = {
    "max_iter",
    "penalty_weights",
    "random_state",
    "selection",
    "solver",
    "standardize",
    "tol",
}


@documented
def enet_path(
    X: ArrayLike,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: int | ArrayLike | None = 100,
    precompute: Any = "auto",
    Xy: ArrayLike | None = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: bool = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """The path of `ElasticNet` without an intercept, in place of scikit-learn's.

    As there, a 2-D y is one multi-task problem: the L1 norm becomes the sum over features of the
    L2 norm across targets. `regularization_path` fits an intercept, and takes any estimator.

    Parameters
    ----------
    X : array_like, DataFrame or sparse matrix of shape (n_samples, n_features)
    y : array_like of shape (n_samples,) or (n_samples, n_targets)
    {l1_ratio}
    {grid}
    n_alphas : int, optional
        The older spelling of an integer `alphas`.
    precompute, Xy, copy_X, check_input
        Accepted as in scikit-learn, without effect.
    coef_init : array_like of shape (n_features,) or (n_targets, n_features), optional
        Where to start.
    verbose : bool, default False
        Show a progress bar.
    return_n_iter : bool, default False
        Also return the iterations taken.
    positive : bool, default False
        Keep the coefficients non-negative.
    **params
        ``sample_weight``, and `ElasticNet`'s ``tol``, ``max_iter``, ``solver``,
        ``penalty_weights`` and ``standardize``.

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
        Decreasing.
    coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
    dual_gaps : ndarray of shape (n_alphas,)
    n_iters : list of int
        With `return_n_iter`.

    Examples
    --------
    >>> from proxcy import enet_path
    >>> alphas, coefs, gaps = enet_path([[-1], [1]], [-2, 2], alphas=[4, 1])
    >>> coefs.round(6)
    array([[0., 1.]])
    """
    sample_weight = params.pop("sample_weight", None)
    if unknown := params.keys() - _PARAMETERS:
        raise ValueError(f"Unexpected parameters: {', '.join(sorted(unknown))}.")
    if alphas is None or (n_alphas is not None and np.ndim(alphas) == 0):
        alphas = 100 if n_alphas is None else n_alphas
    model = ElasticNet(
        l1_ratio=l1_ratio, fit_intercept=False, positive=positive, verbose=verbose, **params
    )
    data = model._read(X, y, sample_weight)
    shape = (*data.y.shape[1:], len(data.names))
    start = None if coef_init is None else _checks.finite_array(coef_init, "coef_init")
    if start is not None and start.shape != shape:
        raise ValueError(f"coef_init must have shape {shape}, got {start.shape}.")
    tasks = data.y.size // len(data.y)
    with single_blas:
        problem = model._problem(data) if tasks == 1 else _multi_task(model, data)
        grid, found = trace(model, problem, alphas, eps, None if start is None else start.flatten())
    result = grid, found.coefs.T.reshape(*shape, len(grid)), tasks * found.gaps
    return (*result, np.maximum(found.n_iters, 1).tolist()) if return_n_iter else result


def lasso_path(X: ArrayLike, y: ArrayLike, **keywords: Any) -> tuple[Any, ...]:
    """The path of `Lasso` without an intercept, in place of scikit-learn's.

    Parameters
    ----------
    X, y, **keywords
        As for `enet_path`, without ``l1_ratio``.

    Returns
    -------
    alphas, coefs, dual_gaps : ndarray
        As for `enet_path`.

    Examples
    --------
    >>> from proxcy import lasso_path
    >>> alphas, coefs, gaps = lasso_path([[-1], [1]], [-2, 2], alphas=3, eps=0.25)
    >>> alphas, coefs.round(6)
    (array([2. , 1. , 0.5]), array([[0. , 1. , 1.5]]))
    """
    return enet_path(X, y, l1_ratio=1.0, **keywords)


def _multi_task(model: ElasticNet, data: Data) -> Problem:
    """The targets end to end against a block-diagonal X: the objective over their number."""
    if model.positive:
        raise ValueError("positive=True needs one target, but y has several columns.")
    terms, tasks, p = model._problem(data).terms, data.y.shape[1], len(data.names)
    stacked = replace(
        data,
        X=sparse.block_diag([sparse.csc_array(data.X, dtype=float)] * tasks, format="csc"),
        names=list(data.names) * tasks,
        y=inputs.read_target(data.y.ravel(order="F"), data.y.size),
        weights=None if data.weights is None else np.tile(data.weights, tasks),
    )
    groups = Groups(np.tile(np.arange(p), tasks), terms.l1, np.ones(p * tasks))
    rest = (np.tile(array, tasks) for array in terms.arrays[1:])
    tiled = Terms(np.zeros(p * tasks), *rest, groups=groups if terms.l1.any() else None)
    return Problem(stacked, stacked.least_squares(False), tiled.scaled(1 / tasks))

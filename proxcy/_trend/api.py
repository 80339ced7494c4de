"""Trend filtering of a series as users bring it: gaps, ties, any order of x, an unknown lam."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from proxcy import _checks, _labels
from proxcy._errors import warn_unconverged
from proxcy._numerics.threads import parallel_map
from proxcy._trend.solver import Trend, TrendProblem
from proxcy._typing import Array

MAX_ITER = 300
# What suffices to compare values of lam.
VALIDATION_TOL = 1e-5
PARALLEL_LENGTH = 2000  # On a shorter series the folds hold the GIL too much to share threads.
LEAST_LAM = 0.02  # times the noise: the trend then all but interpolates, so the grid ends there.
MAX_LAMS = 60  # Steps of at least 2, which span more than float64 resolves.


def trend_filter(
    y: ArrayLike,
    lam: float | str,
    *,
    order: int = 1,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
) -> Array:
    """Fit a piecewise polynomial whose knots are chosen by the data.

    Returns the z that minimises
    ``sum(weights * (y - z)**2) / 2 + lam * norm(diff(z, order + 1), 1)``
    (Kim, Koh, Boyd and Gorinevsky, 2009), in time and memory linear in the length of y.

    Parameters
    ----------
    y : array_like of shape (n,)
        The series. NaN is a gap, which the trend fills.
    lam : float or "auto"
        Non-negative; larger values give fewer knots. "auto" chooses by 5-fold cross-validation.
    order : {0, 1, 2, 3}, default 1
        The degree of the pieces: constant, linear, quadratic or cubic.
    x : array_like of shape (n,), optional
        Positions, in any order; tied ones share a value. The penalty becomes the total jump in the
        derivative of that order, by divided differences (Tibshirani, 2014), so `lam` has the units
        of ``weights * y * x**order``. The default is 0, 1, 2, ...
    weights : array_like of shape (n,), optional
        Non-negative; 0 is a gap.
    tol : float, default 1e-6
        The duality gap allowed, relative to the objective.
    max_iter : int, optional
        The most interior-point steps; 300 by default.

    Returns
    -------
    ndarray of shape (n,)
        The trend, in y's order; float32 for float32 y, otherwise float64.

    Warns
    -----
    ConvergenceWarning
        If the gap stays above `tol`. The best point is returned.

    See Also
    --------
    TrendFilter : Also gives the knots, the gap and values at new points.

    Examples
    --------
    >>> import numpy as np
    >>> from proxcy import trend_filter
    >>> trend_filter([0.0, 0.0, 4.0, 4.0], 1.0, order=0)
    array([0.5, 0.5, 3.5, 3.5])
    >>> trend_filter([1.0, 2.0, np.nan, 4.0, 5.0], 1.0)
    array([1., 2., 3., 4., 5.])
    """
    # The trend comes back in y's order, so y is what the others are matched to.
    if _labels.is_dict(y):
        _, (y, x, weights) = _labels.together(y=y, x=x, weights=weights)
    else:
        y, x, weights = _labels.by_row(None, y=y, x=x, weights=weights)
    values = _checks.real_array(y, "y")
    series = read_series(values, x, weights)
    trend, _ = fit_series(series, lam, order, tol, max_iter)
    return trend.values[series.rows].astype(values.dtype, copy=False)


class Series(NamedTuple):
    """Increasing x with the weighted mean of y at each, 0 at a gap. `rows` maps the input to it."""

    x: Array
    y: Array
    weights: Array
    rows: Any


def _column(values: Array, name: str, n: int | None = None) -> Array:
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or n not in (None, len(values)):
        wanted = "one series" if n is None else f"one value for each of the {n} values of y"
        raise ValueError(f"{name} must be {wanted}, got shape {values.shape}.")
    return values.astype(float)


def read_series(y: Array, x: Any, weights: Any, weights_name: str = "weights") -> Series:
    y = _column(y, "y")
    n = len(y)
    if np.isinf(y).any():
        raise ValueError("y must not contain infinity; use NaN for a gap.")
    weights = _checks.weights(1.0 if weights is None else weights, weights_name)
    weights = _column(weights, weights_name, n) if np.ndim(weights) else np.full(n, weights)
    weights[np.isnan(y)] = 0
    if not weights.any():
        raise ValueError(f"y has no observation: it is empty, all NaN, or {weights_name} is zero.")
    y[weights == 0] = 0
    x = np.arange(float(n)) if x is None else _column(_checks.finite_array(x, "x"), "x", n)
    if np.all(x[1:] > x[:-1]):
        return Series(x, y, weights, slice(None))
    x, rows = np.unique(x, return_inverse=True)
    totals = np.bincount(rows, weights)
    shares = np.divide(weights, totals[rows], out=np.zeros(n), where=weights > 0)
    return Series(x, np.bincount(rows, shares * y), totals, rows)


def fit_series(
    series: Series, lam: Any, order: Any, tol: Any, max_iter: Any, folds: Any = 5
) -> tuple[Trend, float]:
    """Check the settings and solve, warning if short. Returns the lam used too."""
    if not isinstance(order, (int, np.integer)) or not 0 <= order <= 3:
        raise ValueError(f"order must be 0, 1, 2 or 3, got {order!r}.")
    if not isinstance(folds, (int, np.integer)) or folds < 2:
        raise ValueError(f"n_folds must be an integer, at least 2, got {folds!r}.")
    if isinstance(lam, str) and lam != "auto":
        raise ValueError(f'lam must be a non-negative number or "auto", got {lam!r}.')
    lam = lam if isinstance(lam, str) else _checks.nonnegative(lam, "lam", infinite=True)
    tol = _checks.nonnegative(tol, "tol")
    max_iter = _checks.iteration_limit(max_iter, MAX_ITER)
    with np.errstate(all="ignore"):
        problem = TrendProblem(series.x, series.y, series.weights, int(order))
        if isinstance(lam, str):
            lam = _cross_validate(series, problem, int(folds))
        trend = problem.solve(lam, tol, max_iter)
    if not np.isfinite(trend.values).all():
        raise ValueError("The trend overflows: rescale y, or merge values of x that nearly tie.")
    if not trend.converged:
        warn_unconverged(
            f"Trend filtering stopped after {trend.n_iter} steps with a relative duality gap of "
            f"{trend.relative_gap:.3g}, above tol={tol:g}. Raise max_iter or tol, or lower order."
        )
    return trend, float(lam)


def _cross_validate(series: Series, whole: TrendProblem, folds: int) -> float:
    """The lam with the least held-out error, on a geometric grid from the polynomial fit down.

    Every `folds`-th point is held out in turn, and never the two ends, so that the trend always
    interpolates. lam shrinks with the weight that remains, which keeps its effect the same.
    """
    x, y, weights, _ = series
    inner = np.flatnonzero(weights)[1:-1]
    if whole.lam_max == 0 or len(inner) == 0:
        return whole.lam_max
    if whole.lam_max == np.inf:
        raise ValueError("The units of x, y and the weights overflow together; rescale them.")
    held_out = [inner[fold::folds] for fold in range(min(folds, len(inner)))]

    def training(held: Array) -> tuple[TrendProblem, float]:
        kept = weights.copy()
        kept[held] = 0
        share = 1 - whole.weights[held].sum() / whole.weights.sum()
        return TrendProblem(x, np.where(kept > 0, y, 0), kept, whole.order), share

    problems = [training(held) for held in held_out]

    def error(task: tuple[int, float]) -> float:
        fold, lam = task
        problem, share = problems[fold]
        held = held_out[fold]
        with np.errstate(all="ignore"):
            trend = problem.solve(share * lam, VALIDATION_TOL, MAX_ITER, exact_knots=False)
        return float(whole.weights[held] @ ((y[held] - trend.values[held]) / whole.unit) ** 2)

    def errors(lams: Array) -> Array:
        tasks = [(fold, lam) for lam in lams for fold in range(len(held_out))]
        found = parallel_map(error, tasks, None if len(y) > PARALLEL_LENGTH else 1)
        return np.reshape(found, (len(lams), -1)).sum(axis=1)

    # lam goes as the length of a piece to the power order + 1/2; each step about halves it.
    ratio = 2.0 ** (whole.order + 1)
    noise = np.abs(np.diff(whole.y[weights > 0])).mean() * whole.weights[weights > 0].mean()
    least = min(LEAST_LAM * noise * whole.lam_unit, whole.lam_max / ratio**2)
    count = min(np.log(whole.lam_max / least) / np.log(ratio), MAX_LAMS)
    lams = whole.lam_max / ratio ** np.arange(count)
    coarse = errors(lams)
    best = lams[coarse.argmin()]
    finer = best * ratio ** (np.array([2, 1, -1, -2]) / 3)
    finer = finer[finer < whole.lam_max]
    return float(np.append(best, finer)[np.append(coarse.min(), errors(finer)).argmin()])


def evaluate(x: Array, values: Array, knots: Array, order: int, points: Array) -> Array:
    """The piecewise polynomial at `points`; the end pieces continue beyond the data.

    Row j of the differences spans x[j], ..., x[j + order + 1], so the pieces on its two sides share
    the points between. Each piece is interpolated from points spread along it.
    """
    degree = min(order, len(x) - 1)
    piece = np.searchsorted(x[breaks(knots, order)], points, side="right")
    first = np.append(0, knots + 1)[piece]
    last = np.append(knots + order, len(x) - 1)[piece]
    nodes = [first + (last - first) * k // max(degree, 1) for k in range(degree + 1)]
    result = np.zeros(len(points))
    for k, node in enumerate(nodes):
        term = values[node]
        for other in nodes[:k] + nodes[k + 1 :]:
            term = term * ((points - x[other]) / (x[node] - x[other]))
        result += term
    return result


def breaks(knots: Array, order: int) -> Array:
    """The index of the point at which each new piece takes over."""
    return knots + 1 + order // 2

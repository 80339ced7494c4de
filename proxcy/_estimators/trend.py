"""Trend filtering as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, column_or_1d

from proxcy import _checks, _labels
from proxcy._estimators.inputs import arrays
from proxcy._trend.api import breaks, evaluate, fit_series, read_series
from proxcy._typing import Array


class TrendFilter(RegressorMixin, BaseEstimator):
    """A piecewise polynomial in one feature, with knots chosen by the data.

    Minimises ``sum(sample_weight * (y - z)**2) / 2 + lam * norm(D z, 1)``, where D takes divided
    differences of order ``order + 1`` along the feature; see `trend_filter`. The feature may be
    uneven, unsorted or tied. NaN in y is a gap, and a row of weight 0 is left out.

    Parameters
    ----------
    lam : float or "auto", default "auto"
        Non-negative; larger values give fewer knots. "auto" chooses by cross-validation.
    order : {0, 1, 2, 3}, default 1
        The degree of the pieces.
    n_folds : int, default 5
        For ``lam="auto"``: every `n_folds`-th point along the feature is held out in turn.
    tol : float, default 1e-6
        The duality gap allowed, relative to the objective.
    max_iter : int, optional
        The most interior-point steps; 300 by default.

    Attributes
    ----------
    x_ : ndarray
        The distinct values of the feature, increasing.
    trend_ : ndarray
        The trend at `x_`.
    knots_ : ndarray
        The values of the feature at which a new piece begins.
    lam_ : float
        The lam used.
    dual_gap_ : float
        A bound on how far the objective is above its minimum.
    converged_ : bool
        Whether that gap is within `tol`.
    n_iter_ : int
        The interior-point steps taken; 1 for a direct solve.
    solver_ : str
        "interior_point", or "direct" where no iteration was needed.
    n_features_in_ : int
        Always 1.
    feature_names_in_ : ndarray of shape (1,)
        Set if X has a column name.

    Examples
    --------
    >>> import numpy as np
    >>> from proxcy import TrendFilter
    >>> x = np.arange(9.0)
    >>> model = TrendFilter(lam=0.01).fit(x, np.abs(x - 4))
    >>> model.knots_
    array([4.])
    >>> model.predict([2.5, 12.0]).round(1)
    array([1.5, 8. ])
    """

    __module__ = "proxcy"

    def __init__(
        self,
        lam: float | str = "auto",
        *,
        order: int = 1,
        n_folds: int = 5,
        tol: float = 1e-6,
        max_iter: int | None = None,
    ) -> None:
        self.lam = lam
        self.order = order
        self.n_folds = n_folds
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the trend.

        Parameters
        ----------
        X : array_like of shape (n,) or (n, 1)
            The positions.
        y : array_like of shape (n,)
            The values, NaN at gaps.
        sample_weight : array_like of shape (n,), optional
            Non-negative. A whole number acts as that many copies of its row.

        Returns
        -------
        TrendFilter
            This estimator.
        """
        y, sample_weight = _labels.by_row(X, y=y, sample_weight=sample_weight)
        x = self._positions(X, reset=True)
        arrays.require_target(y)
        values = column_or_1d(_checks.real_array(y, "y"), warn=True)
        arrays.require_rows(values, len(x), "y")
        series = read_series(values, x, sample_weight, "sample_weight")
        if sample_weight is not None:
            weights = np.broadcast_to(np.asarray(sample_weight, float).ravel(), len(x))
            kept = weights > 0
            series = read_series(values[kept], x[kept], weights[kept])
        trend, self.lam_ = fit_series(
            series, self.lam, self.order, self.tol, self.max_iter, self.n_folds
        )
        self.x_, self.trend_, self._order = series.x, trend.values, int(self.order)
        self.knots_ = series.x[breaks(trend.knots, self._order)]
        self.dual_gap_, self.converged_ = trend.gap, trend.converged
        self.n_iter_ = max(trend.n_iter, 1)
        self.solver_ = "interior_point" if trend.n_iter else "direct"
        return self

    def predict(self, X: ArrayLike) -> Array:
        """The trend at any positions. Beyond the data the end pieces continue.

        Parameters
        ----------
        X : array_like of shape (n,) or (n, 1)

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self, "trend_")
        points = self._positions(X, reset=False)
        knots = np.searchsorted(self.x_, self.knots_) - breaks(np.zeros(1, np.intp), self._order)
        return evaluate(self.x_, self.trend_, knots, self._order, points)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The coefficient of determination of `predict`, on the rows where y is not a gap."""
        y, sample_weight = _labels.by_row(X, y=y, sample_weight=sample_weight)
        predicted, values = self.predict(X), column_or_1d(_checks.real_array(y, "y"))
        arrays.require_rows(values, len(predicted), "y")
        seen, weights = ~np.isnan(values), arrays.read_weights(sample_weight, len(values))
        weights = None if weights is None else weights[seen]
        return float(r2_score(values[seen], predicted[seen], sample_weight=weights))

    def _positions(self, X: Any, *, reset: bool) -> Array:
        if _checks.is_sparse(X):
            raise TypeError("X must be dense, got a sparse matrix; call .toarray() on it.")
        if np.asarray(X).ndim == 1:
            X = np.asanyarray(X)[:, None]
        X, names = arrays.read_features(self, X, reset=reset)
        if X.shape[1] != 1:
            raise ValueError(f"X must have one feature, the position, but it has {X.shape[1]}.")
        arrays.require_finite_matrix(X, names)
        return (X.toarray() if _checks.is_sparse(X) else X)[:, 0].astype(float)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # As for IsotonicRegression, which also takes a single feature.
        tags.input_tags.one_d_array, tags.input_tags.two_d_array = True, False
        return tags

"""Cross-validated alpha for any estimator."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MetaEstimatorMixin, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MethodMapping
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from proxcy._designs.dask_blocks import is_dask
from proxcy._estimators.dask.rows import unsupported
from proxcy._estimators.docs import documented
from proxcy._estimators.inputs.arrays import read_weights
from proxcy._estimators.selection import scoring
from proxcy._estimators.selection.folds import CrossValidated, Inputs, Judge, mean_losses
from proxcy._estimators.selection.paths import working_copy
from proxcy._typing import Array


def _estimator_has(method: str) -> Callable[[Any], bool]:
    return lambda search: hasattr(search.estimator, method)


@documented
@dataclass(eq=False, repr=False)
class PathCV(MetaEstimatorMixin, CrossValidated):
    """Choose any proxcy estimator's alpha by cross-validation along its path, and refit.

    ``standardize`` uses each fold's own training rows. Balanced class weights and an automatic
    Huber threshold come from all rows, so that the folds' losses can be compared.

    Parameters
    ----------
    estimator : a proxcy estimator with an ``alpha``
        Gives the loss, penalty, constraints and solver settings. It is not changed.
    {grid}
    {folds}
    scoring : str or callable, optional
        A scikit-learn scorer, whose negative is the loss. By default the loss is the estimator's
        own: squared error, log-loss, Poisson deviance or Huber loss.
    verbose : bool, default False
        Show a progress bar.

    Attributes
    ----------
    alpha_ : float
        The alpha chosen.
    alphas_ : ndarray of shape (n_alphas,)
        Those tried, decreasing.
    loss_path_ : ndarray of shape (n_alphas, n_folds)
        The mean loss on each fold's held-out rows.
    best_estimator_ : estimator
        Fitted to all rows at `alpha_`.
    classes_ : ndarray
        A classifier's labels.
    {refitted}

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from proxcy import PathCV, SparseLogisticRegression
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> search = PathCV(SparseLogisticRegression(standardize=True), alphas=20).fit(X, y)
    >>> search.loss_path_.shape, search.score(X, y) > 0.97
    ((20, 5), True)
    """

    __module__ = "proxcy"

    estimator: Any
    _: KW_ONLY
    scoring: Any = None

    @documented
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose alpha, then fit to all rows.

        Parameters
        ----------
        {data}
        offset : array_like of shape (n_samples,), optional
            For `SparsePoissonRegressor`.
        **params
            ``groups`` for the splitter; with metadata routing, whatever it or the scorer requests.

        Returns
        -------
        self
        """
        if self.scoring is not None and is_dask(X):
            raise unsupported("a scorer", "Leave scoring=None: the estimator's own loss.")
        model = working_copy(self.estimator)
        metadata = {"sample_weight": sample_weight, "offset": offset, **params}
        inputs = self._inputs(model, X, y, metadata)
        judge = mean_losses if self.scoring is None else self._scorer_judge(inputs)
        self.best_estimator_, grids, losses = self._search([model], inputs, judge)
        self.alphas_, self.loss_path_ = grids[0], losses[0]
        return self

    def _scorer_judge(self, inputs: Inputs) -> Judge:
        scorer, data = scoring.read_scorer(self.scoring), inputs.data
        if data.offset is not None and "offset" not in inputs.for_scorer:
            raise ValueError("A scorer cannot see the offset. Leave scoring=None: the deviance.")
        weights = read_weights(inputs.sample_weight, len(data.y))
        metadata = scoring.default_weights(scorer, weights) | inputs.for_scorer
        y = np.asarray(inputs.y).ravel() if is_classifier(self) else data.y
        return scoring.ScorerJudge(scorer, y, metadata)

    def get_metadata_routing(self) -> Any:
        """This estimator uses its own ``fit`` arguments, and routes what is requested.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRouter
        """
        router = super().get_metadata_routing()
        if self.scoring is None:
            return router
        request = scoring.metadata_request(scoring.read_scorer(self.scoring))
        mapping = MethodMapping().add(caller="fit", callee="score")
        return router.add(scorer=request, method_mapping=mapping)

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    @property
    def classes_(self) -> Array:
        return self._fitted.classes_

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> Array:
        """`best_estimator_`'s predictions. Only Poisson regression takes an offset."""
        return self._fitted.predict(X, **self._offset_keyword(offset))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """`best_estimator_`'s own score, whatever `scoring` is."""
        return self._fitted.score(X, y, sample_weight, **self._offset_keyword(offset))

    def _offset_keyword(self, offset: ArrayLike | None) -> dict[str, Any]:
        if offset is None:
            return {}
        self._fitted._read_offset(0.0, 1)  # raises if the model takes none
        return {"offset": offset}

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: ArrayLike) -> Array:
        """`best_estimator_`'s scores for the classes."""
        return self._fitted.decision_function(X)

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: ArrayLike) -> Array:
        """`best_estimator_`'s probabilities of the classes."""
        return self._fitted.predict_proba(X)

    @available_if(_estimator_has("predict_log_proba"))
    def predict_log_proba(self, X: ArrayLike) -> Array:
        """The logarithm of `predict_proba`."""
        return self._fitted.predict_log_proba(X)

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.estimator_type, tags.target_tags = inner.estimator_type, inner.target_tags
        tags.classifier_tags, tags.regressor_tags = inner.classifier_tags, inner.regressor_tags
        tags.target_tags.multi_output = False
        return tags

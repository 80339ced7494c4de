"""Predictions for Dask input, which stay lazy."""

import copy
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from proxcy._designs.dask_blocks import Chunks, is_dask
from proxcy._estimators.dask.inputs import block_matrix, by_row, chunks_of_vector, example_of
from proxcy._typing import Array

Method = TypeVar("Method", bound=Callable[..., Array])


def blockwise(method: Method) -> Method:
    """For a Dask X, run a method of X, and perhaps an offset, on each block as it is needed."""

    @wraps(method)
    def run(model: Any, X: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_dask(X):
            return method(model, X, *arguments, **keywords)
        # This checks the fit, the columns and the call at once, without computing anything.
        with np.errstate(over="ignore"):
            like = method(
                model, example_of(X), *(None for _ in arguments), **dict.fromkeys(keywords)
            )
        chunks, offsets = Chunks.of(X), []
        for offset in (*arguments, *keywords.values()):
            if offset is not None:
                chunks = chunks.counted()
                (offset,) = by_row(X, offset=offset)
                offsets.append(chunks_of_vector(offset, "offset", chunks.sizes or ()))
        frozen = copy.deepcopy(model)  # a later fit must not change these predictions
        if not hasattr(X, "columns"):
            vars(frozen).pop("feature_names_in_", None)  # their absence was warned of above
        task = partial(_predict, getattr(frozen, method.__name__), like)
        return chunks.beside(offsets, task).array(like)

    return cast(Method, run)


def _predict(method: Callable[..., Array], like: Array, X: Any, *offsets: Any) -> Array:
    return np.asarray(method(block_matrix(X), *offsets), like.dtype) if X.shape[0] else like[:0]

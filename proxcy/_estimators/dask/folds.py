"""Folds of Dask data, as unions of cells: rows that every fold treats alike.

The first pass sums each cell apart, and a fold's training and test sums are merged from those.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv

from proxcy._designs.dask_blocks import gathered, is_dask
from proxcy._estimators.dask.rows import ChunkedData, unsupported
from proxcy._typing import Array

MOST_CELLS = 256


def split(
    data: ChunkedData, cv: Any, stratify: bool, params: dict[str, Any]
) -> tuple[ChunkedData, list[tuple[Array, Array]], Array]:
    """The data cut into cells, each fold's training and test cells, and which cells have weight."""
    import dask.array

    source = data.X
    vectors = dict(source.vectors)
    sizes = source.sizes()
    n, splitter = sum(sizes), check_cv(cv)
    by_class = stratify and (cv is None or isinstance(cv, Integral))
    if type(splitter) is KFold and not splitter.shuffle and not by_class:
        # Runs of rows, which need nothing here that grows with their number.
        count = splitter.n_splits
        if count > n:
            raise ValueError(f"cv asks for {count} folds, but X has only {n} rows.")
        ends = np.cumsum(n // count + (np.arange(count) < n % count))
        rows = dask.array.arange(n, chunks=(sizes,))
        cells = rows.map_blocks(partial(np.searchsorted, ends, side="right"), dtype=np.intp)
        trained, tested = ~np.eye(count, dtype=bool), np.eye(count, dtype=bool)
    else:
        y, *values = gathered(vectors["y"], *params.values())
        y = np.asarray(y)
        if is_dask(vectors["y"]) and (by_class or any(map(is_dask, params.values()))):
            vectors["split_y"] = y
        splitter = check_cv(cv, y, classifier=True) if by_class else splitter
        given = {name: value for name, value in zip(params, values) if value is not None}
        cells, trained, tested = _cells(splitter.split(np.empty((n, 0)), y, **given), n)
    source = source.changed(vectors=vectors | {"cells": cells})
    counted = np.isin(np.arange(trained.shape[1]), list(source.census()))
    folds = [(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(trained, tested)]
    return replace(data, X=source), folds, counted


def _cells(folds: Iterable[tuple[Array, Array]], n: int) -> tuple[Array, Array, Array]:
    """Each row's cell, and for each fold which cells it trains on and which it tests."""
    cells, roles = np.zeros(n, np.intp), np.zeros((0, 1), np.intp)
    for fold in folds:
        train, test = (np.bincount(np.arange(n)[rows], minlength=n) for rows in fold)
        if max(train.max(), test.max()) > 1:
            raise unsupported("a cv that repeats rows within a fold", "Use sample_weight for that.")
        kinds, cells = np.unique(4 * cells + 2 * test + train, return_inverse=True)
        if len(kinds) > MOST_CELLS:
            raise unsupported(
                f"a cv whose folds overlap in more than {MOST_CELLS} ways",
                "Use fewer folds, or test sets that do not overlap.",
            )
        roles = np.vstack([roles[:, kinds // 4], kinds % 4])
    return cells.astype(np.uint8), roles % 2 == 1, roles >= 2

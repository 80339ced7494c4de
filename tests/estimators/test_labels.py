"""Arguments that carry the names of the columns are matched by them."""

import numpy as np
import pandas as pd
import pytest
from regressions import sample

import proxcy

X, y = sample(proxcy.Lasso())
NAMES, SHUFFLED = list("abcdef"), list("cafbed")
FRAME = pd.DataFrame(X, columns=NAMES)
LABELLED = [
    (proxcy.Lasso, "penalty_weights", pd.Series([0, 1, 2, 3, 4, np.inf], NAMES)),
    (proxcy.GroupLasso, "groups", pd.Series(list("uuvvvw"), NAMES)),
    (proxcy.GeneralizedLasso, "D", pd.DataFrame(np.diff(np.eye(6), axis=0), columns=NAMES)),
]


@pytest.mark.parametrize("kind, name, value", LABELLED)
def test_the_order_of_labels_does_not_matter(kind, name, value):
    expected = kind(0.1, **{name: value.to_numpy()}).fit(X, y).coef_
    assert kind(0.1, **{name: value[SHUFFLED]}).fit(FRAME, y).coef_ == pytest.approx(expected)


@pytest.mark.parametrize("kind, name, value", LABELLED)
@pytest.mark.parametrize("labels", ["abcdeF", "abcdee"])
def test_labels_that_match_in_part_are_refused(kind, name, value, labels):
    value = value.set_axis(list(labels), axis=value.ndim - 1)
    with pytest.raises(ValueError, match=name):
        kind(0.1, **{name: value}).fit(FRAME, y)


def test_group_weights_follow_the_groups_labels():
    def fit(weights):
        return proxcy.GroupLasso(0.1, list("vvvuuu"), group_weights=weights).fit(X, y).coef_

    assert fit(pd.Series({"v": 9, "u": 0})) == pytest.approx(fit([0, 9]))


def test_sums_by_label():
    model, cross = proxcy.Lasso(0.1, fit_intercept=False), (FRAME.T @ y)[SHUFFLED]
    expected = model.fit(X, y).coef_
    found = proxcy.fit_from_sums(model, FRAME.T @ FRAME, cross, len(y)).coef_
    assert found == pytest.approx(expected)


def test_none_leaves_one_bound_open():
    def fit(gap):
        return proxcy.ConstrainedLeastSquares(bounds=([9, gap] * 3, None)).fit(X, y).coef_

    assert fit(None) == pytest.approx(fit(-np.inf))

"""Arguments that carry the names of the columns are matched by them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from regressions import changed, sample

import proxcy
from proxcy import ConstrainedLeastSquares

pytestmark = pytest.mark.filterwarnings("error")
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


TABLES = {"pandas": lambda frame: frame, "polars": pl.from_pandas}
TABLES["arrow"] = lambda frame: pa.Table.from_pandas(frame, preserve_index=False)
every_table = pytest.mark.parametrize("table", TABLES.values(), ids=list(TABLES))
every_vector = pytest.mark.parametrize("vector", [pd.Series, dict])
ROWS = pd.DataFrame([[1.0, 2, 0, 0, 0, 0], [0, 0, 3, 0, 1, 0]], ["tech", "banks"], NAMES)
LOWER, UPPER = pd.Series(np.arange(6) / 10 - 0.3, NAMES), pd.Series(np.arange(6) / 8, NAMES)


def constrained(features=FRAME, **keywords):
    return ConstrainedLeastSquares(**keywords).fit(features, y).coef_


@every_table
@pytest.mark.parametrize("features", TABLES.values(), ids=list(TABLES))
def test_any_table_is_matched_to_any_other(table, features):
    coef = constrained(features(FRAME), A_eq=table(ROWS[SHUFFLED]), b_eq=[1, 2])
    assert ROWS.to_numpy() @ coef == pytest.approx([1, 2])
    with pytest.raises(ValueError, match="A_eq.*lacks 'a'"):
        constrained(features(FRAME), A_eq=table(ROWS.rename(columns={"a": "z"})), b_eq=[1, 2])


@every_vector
@pytest.mark.parametrize("kind", ["eq", "ub"])
def test_limits_follow_their_rows(vector, kind):
    def fit(**limits):
        return constrained(**{f"A_{kind}": ROWS[SHUFFLED], f"b_{kind}": vector(limits)})

    assert ROWS.to_numpy() @ fit(banks=-4.0, tech=-9.0) == pytest.approx([-9, -4])
    with pytest.raises(ValueError, match=f"b_{kind}.*lacks 'tech'"):
        fit(banks=-4.0, oil=-9.0)


@every_table
def test_a_table_of_one_row_is_a_labelled_vector(table):
    limits = table(pd.DataFrame({"banks": [2.0], "tech": [1.0]}))
    assert ROWS.to_numpy() @ constrained(A_eq=ROWS, b_eq=limits) == pytest.approx([1, 2])


@every_vector
def test_labelled_vectors_as_rows(vector):
    tech, banks = (vector(ROWS.loc[row, SHUFFLED].to_dict()) for row in ROWS.index)
    assert ROWS.loc["tech"] @ constrained(A_eq=tech, b_eq=1) == pytest.approx(1)
    assert ROWS.to_numpy() @ constrained(A_eq=[tech, banks], b_eq=[1, 2]) == pytest.approx([1, 2])


ENDS = pd.DataFrame({"upper": UPPER, "lower": LOWER}).loc[SHUFFLED]


@pytest.mark.parametrize(
    "bounds",
    [
        (LOWER[SHUFFLED], UPPER[::-1].to_dict()),
        ENDS,
        ENDS.T,
        ENDS.iloc[:, ::-1].set_axis(["least", "most"], axis=1),
        pl.from_pandas(ENDS.T[::-1]),
        TABLES["arrow"](ENDS.T[::-1]),
        pd.Series({name: (LOWER[name], UPPER[name]) for name in SHUFFLED}),
    ],
)
def test_bounds_in_every_form(bounds):
    expected = constrained(X, bounds=(LOWER.to_numpy(), UPPER.to_numpy()))
    assert constrained(bounds=bounds) == pytest.approx(expected)


def test_groups_as_dicts():
    expected = proxcy.GroupLasso(0.1, 2, group_weights=[3, 0, 1]).fit(X, y).coef_
    labels = dict(zip(NAMES[::-1], "wwvvuu"))
    members = {"w": ["e", "f"], "u": ["a", "b"], "v": ["c", "d"]}
    for groups in (labels, members):
        model = proxcy.GroupLasso(0.1, groups, group_weights={"v": 0, "w": 1, "u": 3})
        assert model.fit(FRAME, y).coef_ == pytest.approx(expected, abs=1e-5)


def test_labels_that_cannot_be_matched_are_not_passed_over():
    with pytest.warns(UserWarning, match="bounds is read by position"):
        constrained(bounds=(LOWER.rename(str.upper), None))
    with pytest.raises(ValueError, match="another order"):
        constrained(X, bounds=(LOWER, UPPER[SHUFFLED]))
    with pytest.raises(ValueError, match="b_eq has the key 'tech'"):
        constrained(A_eq=ROWS.to_numpy(), b_eq={"tech": 1, "banks": 2})


@pytest.mark.parametrize("frame", [TABLES["arrow"](FRAME), pd.DataFrame(X)], ids=["text", "int"])
def test_columns_keep_their_order_after_fit(frame):
    model = proxcy.Lasso(0.1).fit(frame, y)
    assert model.predict(frame) == pytest.approx(X @ model.coef_ + model.intercept_)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.select(SHUFFLED) if type(frame) is pa.Table else frame.iloc[:, ::-1])


def test_both_axes_of_the_sums():
    model, gram = proxcy.Lasso(0.1), (FRAME.T @ FRAME).loc[SHUFFLED]
    expected, cross = model.fit(X, y).coef_, (FRAME.T @ y)[::-1].to_dict()
    proxcy.fit_from_sums(model, gram, cross, len(y), X_sum=FRAME.sum()[SHUFFLED], y_sum=y.sum())
    assert model.coef_ == pytest.approx(expected)


def test_several_targets_and_a_start():
    targets = pd.DataFrame({"u": y, "v": X[:, 3] - y})
    model = proxcy.Lasso(0.1).fit(FRAME, targets)
    assert model.score(FRAME, targets[["v", "u"]]) == model.score(FRAME, targets.to_numpy())
    start = pd.DataFrame(model.coef_, ["u", "v"], NAMES)
    with pytest.raises(ValueError, match="coef_init.*lacks 'u'"):
        proxcy.lasso_path(FRAME, targets, coef_init=start.rename({"u": "w"}))
    with pytest.raises(ValueError, match="coef_init.*lacks 'a'"):
        proxcy.lasso_path(FRAME, y, coef_init=start.loc["u"].rename({"a": "z"}))


ORDER = np.random.default_rng(0).permutation(len(y))
PER_ROW = {"y": np.abs(y), "sample_weight": 1.0 + np.arange(len(y)) % 3, "offset": X[:, 5] / 2}


@pytest.mark.parametrize("name", PER_ROW)
@pytest.mark.parametrize("index", [100 + ORDER, pd.date_range("2020", periods=len(y))])
def test_shuffled_rows_are_matched(name, index):
    frame, model = FRAME.set_axis(index), proxcy.SparsePoissonRegressor()
    expected, shuffled = changed(model).fit(X, **PER_ROW), pd.Series(PER_ROW[name], index)[::-1]
    for values in (shuffled, shuffled.to_dict()):
        given = PER_ROW | {name: values}
        assert model.fit(frame, **given).coef_ == pytest.approx(expected.coef_)
        assert model.score(frame, **given) == pytest.approx(expected.score(X, **PER_ROW))
        means = model.predict(frame, given["offset"])
        assert means == pytest.approx(expected.predict(X, PER_ROW["offset"]))


def test_other_indexes_go_by_position():
    model = proxcy.Lasso(0.1)
    expected = model.fit(X, y).coef_
    lagged = pd.Series(y, np.arange(len(y)) + 1)
    assert model.fit(FRAME, lagged).coef_ == pytest.approx(expected)
    for ours, theirs in [(FRAME.index, ORDER), (ORDER, FRAME.index), (ORDER % 7, ORDER[::-1] % 7)]:
        with pytest.warns(UserWarning, match="y is read by position.*sort_index"):
            model.fit(FRAME.set_axis(ours), pd.Series(y, theirs))
        assert model.coef_ == pytest.approx(expected)


def test_trends_by_label():
    values, x = pd.Series(y, 100 + ORDER), pd.Series(np.arange(len(y)) ** 1.5, 100 + ORDER)
    expected = proxcy.trend_filter(y, 3.0, x=x.to_numpy())
    assert proxcy.trend_filter(values, 3.0, x=x[::-1]) == pytest.approx(expected)
    assert proxcy.TrendFilter(3.0).fit(x, values[::-1]).trend_ == pytest.approx(expected)

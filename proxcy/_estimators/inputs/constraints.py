"""The constraint keywords, and their translation into bounds, rows and balls."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsmr

from proxcy import _checks, _labels
from proxcy._errors import InfeasibleError
from proxcy._estimators.inputs.parameters import choice, per_feature
from proxcy._terms.constraints import LinearConstraints, differences, stacked
from proxcy._terms.terms import Terms
from proxcy._typing import Array

ENDS = ("lower", "upper")
# The steps and the relative residual with which a vector is sought in the span of the equalities.
SPAN_STEPS, SPAN_TOL = 100, 1e-10


@dataclass(eq=False, repr=False, kw_only=True)
class ConstraintKeywords:
    """The constructor arguments of an estimator that takes constraints."""

    bounds: Any = None
    sum_to: float | None = None
    l1_radius: float | None = None
    l2_radius: float | None = None
    monotone: str | None = None
    A_eq: Any = None
    b_eq: Any = None
    A_ub: Any = None
    b_ub: Any = None


def given(keywords: ConstraintKeywords) -> list[str]:
    names = [field.name for field in fields(ConstraintKeywords)]
    return [name for name in names if getattr(keywords, name) is not None]


def constrain(terms: Terms, keywords: ConstraintKeywords, names: Sequence[Any]) -> Terms:
    """The elastic net `terms`, whose only bounds are those of dropped features, constrained."""
    if not given(keywords):
        return terms
    lower, upper = _bounds(keywords.bounds, names)
    limits = {"bounds": keywords.bounds is not None, "penalty_weights": not terms.upper.all()}
    lower, upper = _checks.uncrossed(np.maximum(lower, terms.lower), np.minimum(upper, terms.upper))
    if (clash := lower > upper).any():
        name = names[int(clash.argmax())]
        raise InfeasibleError(
            f"penalty_weights drops column {name!r}, but its bounds exclude 0.",
            ("bounds", "penalty_weights"),
        )
    rows, l1_radius = _rows(keywords, names), _radius(keywords.l1_radius, "l1_radius")
    l2_radius = _radius(keywords.l2_radius, "l2_radius")
    if 0 < l2_radius < 1e-150 or 1e150 < l2_radius < np.inf:
        raise ValueError(
            f"l2_radius={l2_radius:g} is too large or too small to square in float64. "
            "Rescale X or y, or pass None for no limit."
        )
    terms = Terms(
        terms.l1, terms.l2, lower, upper, rows=rows, l1_radius=l1_radius, l2_radius=l2_radius
    )
    terms = replace(terms, bound_sources=tuple(name for name, used in limits.items() if used))
    origin = np.zeros(len(names))
    if l2_radius == 0 and not terms.clip(origin).any() and terms.admits(origin):
        # No finite multiplier on the squared norm holds a point at the centre, but bounds do.
        return replace(terms, lower=origin, upper=origin)
    return terms


def penalty_is_constant(terms: Terms) -> bool:
    """Whether an L1 penalty has the same value wherever the constraints hold, as on a simplex.

    It does if the bounds fix its signs, which makes it linear, and the equalities fix that sum.
    """
    rows, free = terms.rows, terms.lower < terms.upper
    if rows is None or terms.l2[free].any() or not terms.l1[free].any():
        return False
    signs = (terms.lower >= 0) * 1.0 - (terms.upper <= 0)
    equal = rows.lower == rows.upper
    if not equal.any() or terms.l1[free & (signs == 0)].any():
        return False
    gradient = (signs * terms.l1)[free] / terms.l1[free].max()
    normals = rows.matrix[equal][:, free].T
    with np.errstate(all="ignore"):
        multipliers = lsmr(normals, gradient, atol=0, btol=0, maxiter=SPAN_STEPS)[0]
        return bool((np.abs(normals @ multipliers - gradient) <= SPAN_TOL).all())


def feature_matrix(value: Any, name: str, n_features: int) -> Any:
    """A matrix with a column for each feature. A vector is one row."""
    if not _checks.is_sparse(value):
        value = np.atleast_1d(_checks.real_array(value, name))
    matrix = _checks.row_matrix(value, name)
    if matrix.shape[1] != n_features:
        raise ValueError(
            f"{name} must have a column for each of the {n_features} features, "
            f"got shape {matrix.shape}."
        )
    return matrix


def _radius(value: Any, name: str) -> float:
    return np.inf if value is None else _checks.nonnegative(value, name, infinite=True)


def _is_pair(value: Any) -> bool:
    return (isinstance(value, tuple | list) or np.ndim(value) > 0) and len(value) == 2


def bound_ends(bounds: Any, names: Sequence[Any]) -> tuple[Any, Any]:
    """The lower and the upper bounds, each as `per_feature` takes it."""
    if bounds is None:
        return None, None
    if (columns := _labels.column_names(bounds)) is not None:
        return _table_ends(bounds, columns, names)
    keys = _labels.labels_of(bounds)
    if keys is not None:
        pairs = [pair for _, pair in bounds.items()]
        if all(map(_is_pair, pairs)):
            ends = [bound_ends(tuple(p) if type(p) is list else p, ()) for p in pairs]
            lower, upper = (
                {key: pair[k] for key, pair in zip(keys, ends) if pair[k] is not None}
                for k in (0, 1)
            )
            return lower, upper
        if set(keys) == set(ENDS):
            return bounds["lower"], bounds["upper"]
        if _labels.is_dict(bounds) or not set(keys).isdisjoint(names) and keys != [0, 1]:
            raise ValueError("Each value of bounds must be a pair (lower, upper).")
    elif hasattr(bounds, "lb"):
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    # With two features SciPy's list of pairs has the shape of (lower, upper), and another meaning.
    listed = isinstance(bounds, list) and all(isinstance(e, tuple) and len(e) == 2 for e in bounds)
    if listed or not _is_pair(bounds):
        raise ValueError(
            "bounds must be (lower, upper), a scipy.optimize.Bounds or {column: (lower, upper)}. "
            "For a list of pairs, one a feature, pass Bounds(*zip(*pairs)) or "
            "dict(enumerate(pairs))."
        )
    lower, upper = bounds
    return lower, upper


def _table_ends(table: Any, columns: list[Any], names: Sequence[Any]) -> tuple[Any, Any]:
    """From a table with a column for each end, or else with a row for each."""
    rows = _labels.labels_of(table, _labels.ROWS) or []
    if set(columns) <= set(ENDS):
        lower, upper = (table[end] if end in columns else None for end in ENDS)
    elif len(columns) == 2 and not _labels.is_default(rows) and set(rows) <= set(names):
        lower, upper = table.iloc[:, 0], table.iloc[:, 1]
    elif len(table) != 2:
        raise ValueError('A table of bounds must have the columns "lower" and "upper".')
    elif rows:
        lower, upper = (table.loc[end] for end in ENDS) if set(rows) == set(ENDS) else table.iloc
    else:
        lower, upper = table[:1], table[1:]
    return lower, upper


def _warn_of_two_pairs(bounds: Any, lower: Array, upper: Array) -> None:
    """On two features, ``(lower, upper)`` has the shape of SciPy's pair for each feature."""
    plain = tuple | list | np.ndarray
    if not (
        isinstance(bounds, plain) and all(isinstance(e, plain) and _is_pair(e) for e in bounds)
    ):
        return
    could_be_pairs = all(low is None or high is None or low < high for low, high in bounds)
    # A tuple of two lists or arrays is the usual way to write (lower, upper).
    usual = isinstance(bounds, tuple) and not isinstance(bounds[0], tuple)
    same = lower[1] == upper[0] or np.isinf([lower, upper]).all()
    if could_be_pairs and not same and not (usual and (lower < upper).all()):
        _checks.warn(
            f"bounds is read as lower={lower.tolist()} and upper={upper.tolist()}, not as a pair "
            "for each of the two features. To say which is meant, pass "
            "scipy.optimize.Bounds(lower, upper) or {column: (lower, upper)}."
        )


def _bounds(bounds: Any, names: Sequence[Any]) -> tuple[Array, Array]:
    ends = bound_ends(bounds, names)
    lower = per_feature(ends[0], names, "bounds", -np.inf)
    upper = per_feature(ends[1], names, "bounds", np.inf)
    if len(names) == 2:
        _warn_of_two_pairs(bounds, lower, upper)
    lower, upper = _checks.uncrossed(lower, upper)
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        j = int(empty.argmax())
        raise InfeasibleError(
            f"The bounds of column {names[j]!r} contradict each other: no number lies between the "
            f"lower, {lower[j]}, and the upper, {upper[j]}.",
            ("bounds",),
        )
    return lower, upper


def _system(matrix: Any, side: Any, kind: str, names: Sequence[Any]) -> tuple[Any, Array]:
    if matrix is None or side is None:
        raise ValueError(f"A_{kind} and b_{kind} must be given together.")
    matrix, side = _labels.system(matrix, side, names, f"A_{kind}", f"b_{kind}")
    matrix = feature_matrix(matrix, f"A_{kind}", len(names))
    side = np.ravel(_checks.numbers(side, f"b_{kind}", infinite=kind == "ub"))
    if len(side) != matrix.shape[0]:
        raise ValueError(
            f"b_{kind} must have an entry for each of the {matrix.shape[0]} rows of A_{kind}, "
            f"got {len(side)}."
        )
    sizes = abs(matrix).max(axis=1)
    sizes = np.ravel(sizes.toarray() if _checks.is_sparse(sizes) else sizes)
    if (extreme := (sizes > 1e140) | ((sizes < 1e-140) & (sizes > 0))).any():
        raise ValueError(
            f"Row {extreme.argmax()} of A_{kind} has values too large or too small to square in "
            f"float64. Rescale it, and its entry of b_{kind}."
        )
    if (side == -np.inf).any():
        row = f"A_ub[{side.argmin()}]"
        raise InfeasibleError(f"{row} cannot be met: its entry of b_ub is -inf.", (row,))
    return matrix, side


def _rows(keywords: ConstraintKeywords, names: Sequence[Any]) -> LinearConstraints | None:
    p, named = len(names), LinearConstraints.named
    blocks = []
    if keywords.sum_to is not None:
        total = _checks.number(keywords.sum_to, "sum_to")
        blocks.append(named("sum_to", np.ones((1, p)), total, total))
    if keywords.A_eq is not None or keywords.b_eq is not None:
        matrix, side = _system(keywords.A_eq, keywords.b_eq, "eq", names)
        blocks.append(named("A_eq", matrix, side, side))
    if keywords.A_ub is not None or keywords.b_ub is not None:
        matrix, side = _system(keywords.A_ub, keywords.b_ub, "ub", names)
        blocks.append(named("A_ub", matrix, upper=side))
    if keywords.monotone is not None:
        rising = choice(keywords.monotone, "monotone", ("increasing", "decreasing")) == "increasing"
        blocks.append(named("monotone", -differences(p) if rising else differences(p), upper=0.0))
    return stacked(blocks)

"""Points to start from: a user's, and cheap ones that meet the constraints."""

import numpy as np

from proxcy._certificates.feasibility import sparse_point
from proxcy._datafits.base import Datafit, Point
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# A warm start whose terms in X w are this many times those of a cold one is not trusted.
LARGEST_WARM = 1e4
# From a loss this many times the origin's, Newton's steps down an exponential take too long.
STEEPEST_START = 1e3
# A support with two features to each row, and this many more, is likely to hold a feasible point.
SPARE_FEATURES = 20
# With more features than this, a linear program to find a first working set saves time.
MANY_FEATURES = 1500


def vetted(fit: Datafit, terms: Terms, coef: Array | None) -> Array | None:
    """A user's warm start, or None if a cold one is safer.

    Round-off is judged by the size of the coefficients. Huge ones that cancel, as on duplicate
    columns after a change of units, would pass for an optimum whatever they predict.
    """
    if coef is None:
        return None
    coef = terms.clip(np.where(fit.norms > 0, coef, 0))
    origin = terms.clip(np.zeros(len(coef)))
    cold = fit.evaluate(origin)
    with np.errstate(all="ignore"):
        largest = LARGEST_WARM * cold.magnitude / (cold.curvature or 1.0)
        if not fit.magnitude(coef - origin, 0) <= largest:
            return None
        if not terms.admits(origin):
            return coef
        objective = fit.evaluate(coef).value + terms.value(coef)
    return coef if objective < cold.value + terms.value(origin) else None


def has_room(terms: Terms, coef: Array) -> bool:
    """Whether the constraints can probably be met on the support of `coef`."""
    return terms.rows is None or int(np.count_nonzero(coef)) > 2 * len(terms.rows) + SPARE_FEATURES


def feasible_support(terms: Terms, coef: Array) -> Array | None:
    """Features that include a feasible point's and those of `coef`, if they are worth finding."""
    if terms.chained or len(coef) <= MANY_FEATURES or (vertex := sparse_point(terms)) is None:
        return None
    return (vertex != 0) | (coef != 0)


def on_one_row(
    fit: Datafit, terms: Terms, near: Point, gradient: Array
) -> tuple[Array, Point] | None:
    """If the origin violates one row, a feasible point that moves few entries, cheapest first."""
    rows, w = terms.rows, terms.clip(np.zeros(fit.n_features))
    if rows is None or len(violated := np.flatnonzero(rows.violations(w))) != 1:
        return None
    one = rows.take(violated)
    row = one.dense()[0]
    needed = np.clip(row @ w, one.lower[0], one.upper[0]) - row @ w
    movers = np.flatnonzero(row)
    rates = row[movers] * np.sign(needed)
    order = np.argsort(gradient[movers] / rates, kind="stable")
    movers, rates = movers[order], rates[order]
    ends = np.where(rates > 0, terms.upper[movers], terms.lower[movers])
    gains = np.cumsum(np.minimum((ends - w[movers]) * rates, abs(needed)))
    last = int(np.searchsorted(gains, abs(needed)))
    if last == len(movers):
        return None
    w[movers[:last]] = ends[:last]
    w[movers[last]] += (abs(needed) - (gains[last - 1] if last else 0)) / rates[last]
    if not terms.admits(w := terms.clip(w)):
        return None
    point = fit.evaluate(w)
    return (w, point) if fit.quadratic or point.value <= STEEPEST_START * near.value else None

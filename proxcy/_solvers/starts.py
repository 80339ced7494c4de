"""Cheap points to start from."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._terms.terms import Terms
from proxcy._typing import Array


def vetted(fit: Datafit, terms: Terms, coef: Array | None) -> Array | None:
    """A user's warm start, or None if a cold one is safer.

    Round-off is judged by the size of the coefficients. Huge ones that cancel, as on duplicate
    columns after a change of units, would pass for an optimum whatever they predict.
    """
    if coef is None:
        return None
    coef, origin = terms.clip(np.where(fit.norms > 0, coef, 0)), terms.clip(np.zeros(len(coef)))
    cold = fit.evaluate(origin)
    with np.errstate(all="ignore"):
        if not fit.magnitude(coef - origin, 0) <= 1e4 * cold.magnitude / (cold.curvature or 1.0):
            return None
        if not terms.admits(origin):
            return coef
        objective = fit.evaluate(coef).value + terms.value(coef)
    return coef if objective < cold.value + terms.value(origin) else None


def fill_one_row(terms: Terms, w: Array, gradient: Array) -> Array | None:
    """If one row is violated, a feasible point that moves few entries, the cheapest first."""
    rows = terms.rows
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
    w = w.copy()
    w[movers[:last]] = ends[:last]
    w[movers[last]] += (abs(needed) - (gains[last - 1] if last else 0)) / rates[last]
    w = terms.clip(w)
    return w if terms.admits(w) else None

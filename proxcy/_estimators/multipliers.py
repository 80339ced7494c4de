"""What a fit says of each constraint: its price, and whether it binds."""

import numpy as np

from proxcy._estimators.constraints import ConstraintKeywords
from proxcy._metrics.terms import Terms
from proxcy._problems.datafit import Datafit
from proxcy._problems.least_squares import LeastSquaresFit
from proxcy._solvers.batch import Solutions
from proxcy._threads import parallel_map, split
from proxcy._typing import Array

# A row or ball binds if its slack is below this share of the terms that are summed in it.
TIGHT = 1e-9


def report(
    keywords: ConstraintKeywords, fit: Datafit, y: Array, terms: Terms, found: Solutions
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The multipliers and what binds, by keyword, with a row for each target."""
    coefs, rows = found.coefs, terms.rows
    prices: dict[str, Array] = {}
    binding: dict[str, Array] = {}
    if keywords.bounds is not None:
        prices["bounds"], binding["bounds"] = _bound_prices(fit, y, terms, found)
    if rows is not None:
        values, sizes = (rows.matrix @ coefs.T).T, rows.sizes(coefs.T).T
        tight = (rows.upper - values <= TIGHT * sizes) | (rows.lower == rows.upper)
        signed = found.row_multipliers
        signed = np.where(rows.lower == rows.upper, signed, np.maximum(signed, 0))
        start = 0
        for name, count in rows.sources:
            part = start if name == "sum_to" else slice(start, start + count)
            prices[name], binding[name] = signed[:, part], tight[:, part]
            start += count
    for order, radius in enumerate([terms.l1_radius, terms.l2_radius], 1):
        if radius < np.inf:
            # The solvers price half the square of the L2 norm, and users the norm itself.
            price = np.maximum(found.ball_multipliers[:, order - 1], 0) * radius ** (order - 1)
            prices[f"l{order}_radius"] = price
            binding[f"l{order}_radius"] = np.linalg.norm(coefs, order, 1) >= radius * (1 - TIGHT)
    if terms.l2_radius == 0:  # solved as bounds, whose whole force is the ball's
        prices["l2_radius"] = np.linalg.norm(_bound_prices(fit, y, terms, found)[0], axis=1)
        if keywords.bounds is not None:
            prices["bounds"] = np.zeros(coefs.shape)
    return prices, binding


def _bound_prices(fit: Datafit, y: Array, terms: Terms, found: Solutions) -> tuple[Array, Array]:
    """The force on each coefficient that the penalties and the other constraints leave over."""
    coefs, balls = found.coefs, found.ball_multipliers
    force = -_gradients(fit, y, coefs) - (terms.l2 + balls[:, 1:]) * coefs
    if terms.rows is not None:
        force -= (terms.rows.matrix.T @ found.row_multipliers.T).T
    if terms.l1.any() or terms.l1_radius < np.inf:
        l1 = terms.l1 + balls[:, :1]
        force -= np.where(coefs == 0, np.clip(force, -l1, l1), l1 * np.sign(coefs))
    low, high = coefs == terms.lower, coefs == terms.upper
    return np.where(np.where(force < 0, low, high), force, 0.0), low | high


def _gradients(fit: Datafit, y: Array, coefs: Array) -> Array:
    if len(coefs) == 1:
        return fit.gradient(fit.evaluate(coefs[0]))[None]
    assert isinstance(fit, LeastSquaresFit)
    if len(coefs) < fit.n_features:
        fits = (fit.with_target(np.array(target, float)) for target in y.T)
        return np.array([one.gradient(one.evaluate(w)) for one, w in zip(fits, coefs)])
    # The design is smaller than y, so it may be written out, and y read once in one product.
    columns = fit.design.matmat(np.eye(fit.n_features))
    weighted = (columns * fit.weights).T
    gram = columns @ weighted

    def run(piece: tuple[int, int]) -> Array:
        return coefs[slice(*piece)] @ gram - y[:, slice(*piece)].T @ weighted

    return np.concatenate(parallel_map(run, split(len(coefs), y.size, most=64)))

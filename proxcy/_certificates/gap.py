"""The duality gap: a bound on how far a point's objective is above the optimum."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from proxcy._datafits.base import Datafit, Point, round_off
from proxcy._kernels import batch_gaps, optimality
from proxcy._numerics.constants import EPS, NOISE, SLACK
from proxcy._terms.lifting import Lifting, row_stiffness
from proxcy._terms.terms import Groups, LinearConstraints, Multipliers, Terms
from proxcy._typing import Array

ONE = np.ones(1)
# An objective past this has overflowed or been capped, and no longer matches its gradient.
LARGEST = 1e290


@dataclass(frozen=True, slots=True)
class Certificate:
    """`gap` is infinite at an infeasible point, and NaN if no finite bound was found.

    A `strict` gap comes from a feasible dual point. Along a direction that no penalty or bound
    limits there is none unless the slope is exactly zero. There a slope within round-off counts as
    zero, and the rest of it is charged as if the curvature were machine epsilon times the column's.
    """

    objective: float
    gap: float
    converged: bool
    strict: bool

    @property
    def feasible(self) -> bool:
        return self.gap != np.inf


def trivial_gap(fit: Datafit, objective: float) -> float:
    """The gap that holds without a dual point, because penalties are never negative."""
    return objective - fit.least if fit.least > -np.inf else np.nan


class _Dual(NamedTuple):
    """A dual point: `scale` times the loss's derivative, with prices for the rows and groups."""

    slopes: Array  # what is left for the separable terms to balance
    scale: float
    priced: float  # the share of the rows and groups in the gap
    unpriced: float  # that share if their prices were zero


def certify(
    fit: Datafit,
    terms: Terms,
    coef: Array,
    point: Point,
    gradient: Array,
    multipliers: Multipliers,
    tol: float,
) -> Certificate:
    """Judge `coef`, which lies within its bounds, with the dual point that its gradient gives.

    Any `multipliers` give a valid bound, and the optimal ones a tight one.
    """
    objective = point.value + terms.value(coef)
    fixed, priced, unpriced = 0.0, 0.0, 0.0
    rows = terms.rows
    if terms.coupled:
        multipliers = admissible(terms, multipliers)
        fixed = _ball_gap(terms, coef, multipliers)
        if rows is not None:
            with np.errstate(over="ignore"):
                grain = point.magnitude / (point.curvature or 1.0) / np.maximum(fit.norms, 1e-300)
            values = rows.matrix @ coef
            priced = _row_gap(rows, values, multipliers.rows, rows.blur(coef, grain))
            unpriced = float(rows.l1 @ np.abs(values))
        if not fixed + priced < np.inf:
            return Certificate(objective, np.inf, False, True)
        if terms.l2_radius == 0:  # the only feasible point, which no finite multiplier holds
            return Certificate(objective, 0.0, True, True)
    if point.provisional or not abs(objective) < LARGEST:
        return Certificate(objective, trivial_gap(fit, objective), False, True)
    inner, slopes = terms.lagrangian(gradient, multipliers)
    curvature = point.curvature or 1.0
    target = max(tol * abs(objective), _floor(fit, coef, point, objective))

    duals = [_Dual(slopes, 1.0, priced, unpriced)]
    if inner.groups is not None:
        duals = _with_groups(inner, inner.groups, coef, duals[0])
    gap, tried = objective - fit.least, []
    for dual in duals:
        plain, scale, scaled = optimality.gaps(coef, dual.slopes, *inner.arrays, ONE)[:, 0].tolist()
        for share, separable in [(1.0, plain), (scale, scaled)][: 1 + (scale < 1)]:
            # The share of the rows and groups is convex in the scale.
            rest = fixed + share * dual.priced + (1 - share) * dual.unpriced
            if rest < gap:
                rest += _loss_gap(fit, point, share * dual.scale, rest + separable <= target)
                gap = min(gap, rest + separable)
                tried.append((dual.slopes, share, rest))
    if gap <= target:
        return Certificate(objective, gap, True, True)

    # Round-off can only matter to a dual point whose other shares are small enough.
    tried = [attempt for attempt in tried if attempt[2] < min(gap, 1e3 * target)]
    norms, sizes, least = fit.norms, None, EPS * curvature
    if tried and rows is not None:
        norms = priced_norms(norms, rows.squares)
        sizes = np.abs(multipliers.rows) @ rows.entries
    for slopes, share, rest in tried:
        forgiven = optimality.rounded_gap(
            coef, slopes, *inner.arrays, norms, sizes, point.magnitude, NOISE, least, share, gap
        )
        gap = min(gap, rest + forgiven)
    return Certificate(objective, gap if gap < np.inf else np.nan, gap <= target, False)


def _floor(fit: Datafit, coef: Array, point: Point, objective: float) -> float:
    """The gap that counts as round-off."""
    if fit.quadratic:
        return fit.round_off(coef, point) + NOISE * abs(objective)
    # A curvature that varies vouches only for a fit that is exact.
    curvature = point.curvature or 1.0
    exact = float(round_off(0.0, point.magnitude, curvature))
    return (exact if curvature > 1e-6 and objective <= exact else 0.0) + NOISE * objective


def priced_norms(norms: Array, squares: Any) -> Array:
    """The columns' norms as round-off sees them, under rows with these squared entries.

    A price carries the round-off of the columns that set it to all in its row.
    """
    return np.sqrt(norms**2 + row_stiffness(squares, norms**2) @ squares)


def _loss_gap(fit: Datafit, point: Point, scale: float, matters: bool) -> float:
    """The loss's share is convex in the scale, zero at 1, and its height above `least` at 0.

    That bound is nearly tight at a small scale, and costs no pass over the rows.
    """
    if scale == 1:
        return 0.0
    bound = (1 - scale) * (point.value - fit.least)
    if fit.quadratic or (matters and scale > 0.5):
        return min(fit.dual_gap(point, scale), bound)
    return bound


def _with_groups(terms: Terms, groups: Groups, coef: Array, dual: _Dual) -> list[_Dual]:
    """Let each group's norm take up what it can of its slopes.

    Either the whole dual point shrinks until every group can take all, or the rest is left over.
    """
    ridge = terms.l2 * coef
    balanced = np.where(groups.covered, terms.balanced(dual.slopes + ridge) - ridge, dual.slopes)
    excess = dual.slopes - balanced
    needed, penalty = groups.dual_norms(excess), float(groups.weights @ groups.norms(coef))
    shares = np.divide(
        groups.weights, needed, out=np.ones(len(needed)), where=needed > groups.weights
    )
    scale, taken = float(shares.min()), shares[groups.labels] * excess
    shrunk = scale * (dual.priced + excess @ coef) + (1 - scale) * dual.unpriced + penalty
    unpriced = dual.unpriced + penalty
    return [
        _Dual(scale * balanced, scale, max(float(shrunk), 0.0), unpriced),
        _Dual(
            balanced + (excess - taken),
            1.0,
            max(dual.priced + penalty + float(taken @ coef), 0.0),
            unpriced,
        ),
    ]


def certify_lifted(
    lifting: Lifting,
    variables: Array,
    prices: Array,
    values: Array,
    gradients: Array,
    norms: Array,
    magnitudes: Array,
    tol: float,
) -> tuple[Array, Array, Array]:
    """`certify` for many least-squares points at once, a row each, where all rows are equalities.

    Returns the objectives, the gaps, and the gaps that `tol` asks for. A point that misses its own
    may still pass `certify`, which tries more dual points.
    """
    system = *lifting.terms.arrays, lifting.matrix, lifting.targets
    penalties, gaps = batch_gaps.certify(
        variables, gradients, prices, magnitudes, *system, norms, NOISE, SLACK
    )
    objectives = values + penalties
    # A value that comes from a Gram matrix may be too high by its round-off.
    least = objectives - NOISE * magnitudes**2
    return objectives, gaps, np.maximum(tol * least, round_off(0.0, magnitudes))


def admissible(terms: Terms, multipliers: Multipliers) -> Multipliers:
    """The nearest multipliers at which the dual function is finite."""
    prices, rows = multipliers.rows, terms.rows
    if rows is not None:
        least = np.where(rows.lower > -np.inf, -np.inf, -rows.l1)
        prices = np.clip(prices, least, np.where(rows.upper < np.inf, np.inf, rows.l1))
    return Multipliers(prices, max(multipliers.l1_ball, 0.0), max(multipliers.l2_ball, 0.0))


def _row_gap(rows: LinearConstraints, values: Array, prices: Array, blur: Array) -> float:
    """The rows' share of the gap, or infinity if one is violated."""
    if not ((values >= rows.lower - blur) & (values <= rows.upper + blur)).all():
        return np.inf
    values = np.where(np.abs(values) <= blur, 0, values)
    values = np.where(values <= rows.lower + blur, rows.lower, values)
    values = np.where(values >= rows.upper - blur, rows.upper, values)
    ridge = np.zeros(len(rows))
    return float(
        optimality.gaps(values, -prices, rows.l1, ridge, rows.lower, rows.upper, ONE)[0, 0]
    )


def _ball_gap(terms: Terms, coef: Array, multipliers: Multipliers) -> float:
    """The balls' share of the gap, or infinity if the point is outside one."""
    gap = 0.0
    for order, radius, price in [
        (1, terms.l1_radius, multipliers.l1_ball),
        (2, terms.l2_radius, multipliers.l2_ball),
    ]:
        if radius < np.inf:
            norm = float(np.linalg.norm(coef, order))
            if not norm <= radius * (1 + SLACK):
                return np.inf
            if price and norm < radius * (1 - SLACK):
                gap += price * (radius - norm) * (1 if order == 1 else (radius + norm) / 2)
    return gap

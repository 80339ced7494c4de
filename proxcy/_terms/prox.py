"""`Terms` as exact proxes in a diagonal metric, and the multipliers that those reveal."""

from dataclasses import replace
from typing import Any

import numpy as np

from proxcy._kernels.first_order_oracles import DiagonalProx
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array

# Stands in for the infinite multiplier of an L2 ball that only touches the box.
HUGE_PRICE = 1e100


def sum_entry(terms: Terms) -> float:
    """The common entry, if the rows only fix the sum of the variables; otherwise 0."""
    rows = terms.rows
    if rows is None or len(rows) != 1 or rows.lower[0] != rows.upper[0]:
        return 0.0
    row = rows.dense()[0]
    return float(row[0]) if (row == row[0]).all() else 0.0


def has_prox(terms: Terms) -> bool:
    """Whether one exact prox takes all of the terms."""
    rows = 0 if terms.rows is None else 1 if sum_entry(terms) else 2
    balls = int(terms.l1_radius < np.inf) + int(terms.l2_radius < np.inf)
    return rows + balls + (terms.groups is not None) <= 1


def split(terms: Terms) -> list[Terms]:
    """Terms with a prox each, whose sum is all but the general rows. The first has the bounds."""
    if has_prox(terms):
        return [terms]
    extras: list[dict[str, Any]] = [{"groups": terms.groups}] * (terms.groups is not None)
    extras += [{"l1_radius": terms.l1_radius}] * int(terms.l1_radius < np.inf)
    extras += [{"l2_radius": terms.l2_radius}] * int(terms.l2_radius < np.inf)
    zeros = np.zeros(len(terms.l1))
    nothing = Terms(zeros, zeros, zeros - np.inf, zeros + np.inf)
    first, *others = extras or [{}]
    return [Terms(*terms.arrays, **first), *(replace(nothing, **extra) for extra in others)]


def prox_of(terms: Terms, metric: Array) -> DiagonalProx:
    """The prox of terms that have one."""
    if terms.rows is not None:
        return DiagonalProx(metric, *terms.arrays, total=terms.rows.lower[0] / sum_entry(terms))
    if terms.l1_radius < np.inf:
        return DiagonalProx(metric, *terms.arrays, l1_radius=terms.l1_radius)
    if terms.l2_radius < np.inf:
        return DiagonalProx(metric, *terms.arrays, l2_radius=terms.l2_radius)
    groups = terms.groups
    if groups is None:
        return DiagonalProx(metric, *terms.arrays)
    members = np.flatnonzero(groups.covered)
    labels = groups.labels[members]
    starts = np.append(0, np.bincount(labels, minlength=len(groups.weights)).cumsum())
    scale = np.where(groups.covered, groups.scale, 1.0)
    return DiagonalProx(
        metric,
        terms.l1 / scale,
        terms.l2 / scale**2,
        terms.lower,
        terms.upper,
        groups=(starts, members[np.argsort(labels, kind="stable")], groups.weights, scale),
    )


def with_price(multipliers: Multipliers, terms: Terms, prox: DiagonalProx) -> Multipliers:
    """Fill in the multiplier that the last call of ``prox_of(terms)`` found."""
    price = min(prox.multiplier, HUGE_PRICE)
    if terms.rows is not None:
        return multipliers._replace(rows=np.array([price / sum_entry(terms)]))
    if terms.l1_radius < np.inf:
        return multipliers._replace(l1_ball=price)
    return multipliers._replace(l2_ball=price) if terms.l2_radius < np.inf else multipliers


def finite_prices(terms: Terms, gradient: Array, multipliers: Multipliers) -> Multipliers:
    """Move the multiplier of a fixed sum to where the dual function is finite, if it can be.

    On a simplex that makes the gap Frank and Wolfe's.
    """
    if not (entry := sum_entry(terms)) or multipliers.l2_ball:
        return multipliers
    flat, weights = terms.l2 == 0, terms.l1 + multipliers.l1_ball
    least = np.max(-gradient - weights, where=flat & (terms.upper == np.inf), initial=-np.inf)
    most = np.min(weights - gradient, where=flat & (terms.lower == -np.inf), initial=np.inf)
    if least > most or terms.groups is not None:
        return multipliers
    return multipliers._replace(rows=np.clip(multipliers.rows * entry, least, most) / entry)


def has_free_direction(terms: Terms, multipliers: Multipliers) -> bool:
    """Whether some variable can grow for ever at no cost, so that no finite gap exists."""
    free = (terms.l1 + multipliers.l1_ball == 0) & (terms.l2 + multipliers.l2_ball == 0)
    if terms.groups is not None:
        free &= ~terms.groups.covered
    rises, falls = (free & (terms.upper == np.inf)).any(), (free & (terms.lower == -np.inf)).any()
    if terms.rows is None:
        return bool(rises or falls)
    return bool(
        (rises and (terms.lower == -np.inf).any()) or (falls and terms.upper.max() == np.inf)
    )

"""The nonsmooth side of a problem, in the form that the solvers take: penalties and constraints."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from proxcy._kernels import optimality, projections
from proxcy._numerics.constants import SLACK
from proxcy._typing import Array

NOTHING = np.zeros(0)


@dataclass(frozen=True)
class LinearConstraints:
    """``sum(l1 * abs(t))`` subject to ``lower <= t <= upper``, where ``t = matrix @ w``."""

    matrix: Any  # a float64 array or CSR array
    lower: Array
    upper: Array
    l1: Array
    # The arguments that the rows came from, in order, each with its number of rows.
    sources: tuple[tuple[str, int], ...] = ()

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, rows: Array) -> "LinearConstraints":
        return LinearConstraints(
            self.matrix[rows], self.lower[rows], self.upper[rows], self.l1[rows]
        )

    def dense(self) -> Array:
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def violations(self, w: Array) -> Array:
        values = self.matrix @ w
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0)

    @cached_property
    def entries(self) -> Any:
        """The absolute values of the matrix."""
        return abs(self.matrix)

    @cached_property
    def squares(self) -> Any:
        return self.entries**2

    def sizes(self, w: Array) -> Array:
        """The size of the terms that are summed in each row, which sets its round-off."""
        return self.entries @ np.abs(w)

    def blur(self, w: Array, grain: Array | float = np.inf) -> Array:
        """How far each row's value may stray.

        That is relative to its own terms, plus the round-off that reaches each non-zero variable
        from the largest one, or from its own `grain` if that is less.
        """
        sizes = np.abs(w)
        return self.entries @ (SLACK * (sizes + np.minimum(grain, sizes.max()) / 10 * (w != 0)))


@dataclass(frozen=True, slots=True)
class Groups:
    """``sum(weights[g] * norm((scale * w)[labels == g]))``; every label has a member.

    In a group of positive weight each bound is zero or infinite.
    """

    labels: Array
    weights: Array
    scale: Array

    def norms(self, w: Array) -> Array:
        return self._lengths(self.scale * w)

    def _lengths(self, values: Array) -> Array:
        labels = np.ascontiguousarray(self.labels, np.intp)
        return projections.group_norms(values, labels, len(self.weights))

    @property
    def covered(self) -> Array:
        """Which variables a norm acts on."""
        return (self.weights[self.labels] > 0) & (self.scale > 0)

    def dual_norms(self, excess: Array) -> Array:
        """For each group, the weight that would just balance these slopes."""
        ratios = np.divide(excess, self.scale, out=np.zeros(len(excess)), where=self.covered)
        return self._lengths(ratios)


class Multipliers(NamedTuple):
    """Prices for which ``gradient + rows.matrix' rows`` is balanced by the separable terms.

    A row's is positive at its upper end and negative at its lower one. The balls' add
    ``l1_ball * norm(w, 1) + l2_ball * norm(w)**2 / 2`` to the objective.
    """

    rows: Array = NOTHING
    l1_ball: float = 0.0
    l2_ball: float = 0.0


@dataclass(frozen=True, slots=True)
class Terms:
    """``sum(l1 * abs(w) + l2 * w**2 / 2)`` on ``lower <= w <= upper``, and whatever else is set.

    The four arrays are contiguous float64, and the weights are finite.
    """

    l1: Array
    l2: Array
    lower: Array
    upper: Array
    rows: LinearConstraints | None = field(default=None, kw_only=True)
    l1_radius: float = field(default=np.inf, kw_only=True)
    l2_radius: float = field(default=np.inf, kw_only=True)
    groups: Groups | None = field(default=None, kw_only=True)
    # The arguments that the bounds came from, for an `InfeasibleError` to name.
    bound_sources: tuple[str, ...] = field(default=("bounds",), kw_only=True)

    @property
    def separable(self) -> bool:
        """Whether each coordinate stands alone."""
        return self.groups is None and not self.coupled

    @property
    def coupled(self) -> bool:
        """Whether there are rows or balls, and so multipliers."""
        return self.rows is not None or self.l1_radius < np.inf or self.l2_radius < np.inf

    @property
    def chained(self) -> bool:
        """Whether rows tie so many variables together that none can be held at zero."""
        return self.rows is not None and 4 * len(self.rows) > len(self.l1)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.l1, self.l2, self.lower, self.upper

    def no_multipliers(self) -> Multipliers:
        return Multipliers(NOTHING if self.rows is None else np.zeros(len(self.rows)))

    def clip(self, w: Array) -> Array:
        return np.minimum(np.maximum(w, self.lower), self.upper)

    def admits(self, w: Array) -> bool:
        """Whether `w`, which is within its bounds, meets the rows and balls to round-off."""
        if self.rows is not None and not (self.rows.violations(w) <= self.rows.blur(w)).all():
            return False
        return bool(
            np.abs(w).sum() <= self.l1_radius * (1 + SLACK)
            and np.linalg.norm(w) <= self.l2_radius * (1 + SLACK)
        )

    def balanced(self, slopes: Array) -> Array:
        """The part of each slope that its L1 weight, or a bound at zero, can balance."""
        least = np.where(self.upper > 0, -self.l1, -np.inf)
        return np.clip(slopes, least, np.where(self.lower < 0, self.l1, np.inf))

    def face(self, w: Array) -> "Terms":
        """The terms with each variable that is at a bound or a kink pinned, and signs kept."""
        kinked = (self.l1 > 0) | (self.l1_radius < np.inf)
        pinned = (w == self.lower) | (w == self.upper)
        lower = np.where(kinked & (w >= 0), np.maximum(self.lower, 0), self.lower)
        upper = np.where(kinked & (w <= 0), np.minimum(self.upper, 0), self.upper)
        return replace(self, lower=np.where(pinned, w, lower), upper=np.where(pinned, w, upper))

    def scaled(self, alpha: float) -> "Terms":
        """Every penalty times `alpha`, short of overflow, under the same constraints."""
        rows, groups = self.rows, self.groups

        def times(weights: Array) -> Array:
            return alpha * (weights if alpha <= 1 else np.minimum(weights, 1e300 / alpha))

        return Terms(
            times(self.l1),
            times(self.l2),
            self.lower,
            self.upper,
            rows=None if rows is None else replace(rows, l1=times(rows.l1)),
            l1_radius=self.l1_radius,
            l2_radius=self.l2_radius,
            groups=None if groups is None else replace(groups, weights=times(groups.weights)),
            bound_sources=self.bound_sources,
        )

    def take(self, columns: Array) -> "Terms":
        """The terms with every other variable held at zero."""
        rows, groups = self.rows, self.groups
        if groups is not None:
            kept, labels = np.unique(groups.labels[columns], return_inverse=True)
            groups = Groups(labels, groups.weights[kept], groups.scale[columns])
        return Terms(
            self.l1[columns],
            self.l2[columns],
            self.lower[columns],
            self.upper[columns],
            rows=None if rows is None else replace(rows, matrix=rows.matrix[:, columns]),
            l1_radius=self.l1_radius,
            l2_radius=self.l2_radius,
            groups=groups,
        )

    def value(self, w: Array) -> float:
        """The value of the penalties; constraints are not looked at."""
        value = optimality.penalty(w, self.l1, self.l2)
        if self.rows is not None and self.rows.l1.any():
            value += self.rows.l1 @ np.abs(self.rows.matrix @ w)
        if self.groups is not None:
            value += self.groups.weights @ self.groups.norms(w)
        return float(value)

    def lagrangian(self, gradient: Array, multipliers: Multipliers) -> tuple["Terms", Array]:
        """The Lagrangian: terms without rows or balls, and the gradient that goes with them."""
        if not self.coupled:
            return self, gradient
        if self.rows is not None:
            gradient = gradient + self.rows.matrix.T @ multipliers.rows
        l1, l2 = self.l1 + multipliers.l1_ball, self.l2 + multipliers.l2_ball
        return Terms(l1, l2, self.lower, self.upper, groups=self.groups), gradient

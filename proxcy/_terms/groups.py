"""The group lasso's penalty: a sum of Euclidean norms over disjoint groups."""

from dataclasses import dataclass, replace

import numpy as np

from proxcy._kernels import projections
from proxcy._kernels.first_order_oracles import DiagonalProx, Prox
from proxcy._terms.group_model import solve_group_model
from proxcy._terms.penalty import DualPoint, Penalty, SeparableSolver
from proxcy._terms.terms import Terms, times
from proxcy._typing import Array

# Halvings of a logarithmic bracket, which then has closed to round-off.
BISECTIONS = 60


@dataclass(frozen=True)
class Groups(Penalty):
    """``sum(weights[g] * norm((scale * w)[labels == g]))``; every label has a member."""

    labels: Array
    weights: Array
    scale: Array
    any_diagonal = True

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.labels)

    @property
    def least(self) -> float:
        return 0.0

    @property
    def covered(self) -> Array:
        return (self.weights[self.labels] > 0) & (self.scale > 0)

    @property
    def blocks(self) -> Array:
        return self.labels

    def _lengths(self, values: Array) -> Array:
        labels = np.ascontiguousarray(self.labels, np.intp)
        return projections.group_norms(values, labels, len(self.weights))

    def norms(self, w: Array) -> Array:
        return self._lengths(self.scale * w)

    def dual_norms(self, gradient: Array) -> Array:
        """For each group, the weight that would just balance this gradient."""
        ratios = np.divide(gradient, self.scale, out=np.zeros(self.size), where=self.covered)
        return self._lengths(ratios)

    def value(self, w: Array) -> float:
        return float(self.weights @ self.norms(w))

    def scaled(self, alpha: float) -> "Groups":
        return replace(self, weights=times(alpha, self.weights))

    def take(self, columns: Array) -> "Groups":
        kept, labels = np.unique(self.labels[columns], return_inverse=True)
        return Groups(labels, self.weights[kept], self.scale[columns])

    def joins(self, terms: Terms) -> bool:
        """Shrinking a group keeps signs, and so only bounds that are zero or infinite."""
        ends = np.array([terms.lower, terms.upper])[:, self.covered]
        return bool(((ends == 0) | np.isinf(ends)).all())

    def prox(self, terms: Terms, metric: Array) -> Prox:
        members = np.flatnonzero(self.covered)
        labels = self.labels[members]
        starts = np.append(0, np.bincount(labels, minlength=len(self.weights)).cumsum())
        scale = np.where(self.covered, self.scale, 1.0)
        layout = starts, members[np.argsort(labels, kind="stable")], self.weights, scale
        l1, l2 = terms.l1 / scale, terms.l2 / scale**2
        return DiagonalProx(metric, l1, l2, terms.lower, terms.upper, groups=layout)

    def dual_points(self, terms: Terms, w: Array, gradient: Array, hint: Array) -> list[DualPoint]:
        """Either all shrinks until every group can take its share, or each takes what it can."""
        if self.joins(terms):
            ridge = terms.l2 * w
            left = terms.balanced(gradient + ridge) - ridge
        else:
            left = terms.nearest_balanced(w, gradient + hint if len(hint) else gradient)
        left = np.where(self.covered, left, gradient)
        excess = gradient - left
        needed = self.dual_norms(excess)
        shares = np.divide(
            self.weights, needed, out=np.ones(len(needed)), where=needed > self.weights
        )
        scale, value = float(shares.min()), self.value(w)
        taken = shares[self.labels] * excess
        return [
            DualPoint(scale * left, scale, value + scale * float(excess @ w)),
            DualPoint(left + (excess - taken), 1.0, value + float(taken @ w)),
        ]

    def first_alpha(self, l1: Array, gradient: Array) -> float:
        """Bisect for the alpha at which what `l1` leaves of the gradient outgrows a group."""
        sizes = np.abs(gradient)
        resistance = l1 + self.weights[self.labels] * self.scale
        low = float((sizes[sizes > 0] / resistance[sizes > 0]).max(initial=0))
        high = low * len(sizes)
        for _ in range(BISECTIONS):
            alpha = np.sqrt(low) * np.sqrt(high)
            needed = self.dual_norms(np.maximum(sizes - alpha * l1, 0))
            low, high = (alpha, high) if (needed > alpha * self.weights).any() else (low, alpha)
        return high

    def scores(self, terms: Terms, gradient: Array) -> Array:
        """Each group's violation, shared out equally among its members."""
        surplus = self.dual_norms(gradient - terms.balanced(gradient)) - self.weights
        return terms.l1 + (surplus / np.sqrt(np.bincount(self.labels)))[self.labels] * self.scale

    def solve_model(
        self,
        hessian: Array,
        terms: Terms,
        x: Array,
        gradient: Array,
        accuracy: float,
        magnitude: float,
        solve_separable: SeparableSolver,
    ) -> tuple[Array, bool]:
        # The variables that no norm acts on form one last group, of weight zero.
        groups = Groups(
            np.where(self.covered, self.labels, len(self.weights)),
            np.append(self.weights, 0.0),
            np.where(self.covered, self.scale, 1.0),
        )
        model = hessian, terms, groups, x, gradient
        return solve_group_model(*model, accuracy, magnitude, solve_separable)

    def majorant(self, w: Array) -> tuple[Array, Array]:
        """``norm(v) <= (norm(v)**2 / norm(w) + norm(w)) / 2`` in each group that is not zero."""
        norms = self.norms(w)
        rates = np.divide(self.weights, norms, out=np.zeros(len(norms)), where=norms > 0)
        return rates[self.labels] * self.scale**2, self.covered & (norms[self.labels] == 0)

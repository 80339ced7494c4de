"""The features that a solver works on, while all others are held at zero."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._kernels import optimality
from proxcy._numerics.constants import LARGEST_ROOT
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# With this few features, choosing among them costs more than it saves.
SMALL_SET = 40
# So it does if more than this share of them is held from the start.
MOST_HELD = 0.8
# Features whose score has this share of their L1 weight are admitted along with the violators.
NEAR = 0.9
# Continuation lowers the penalty to this share in a round, and ends within this factor of its own.
STEP, ARRIVED = 0.4, 1.2
LARGEST_CONTINUATION = 1e100
# The passes over X, partial ones included, that a working set usually takes to settle.
SETTLING = 18
# No lasso has more non-zeros than samples, but this many features cost little whatever the samples.
ALWAYS_CHEAP = 96
# A round admits at most this many features, and so many more for each violator.
SPARE, PER_VIOLATOR = 16, 4


class WorkingSet:
    """`columns` only grows at its end, unless it is pruned. `fit` is restricted to them."""

    def __init__(self, whole: Datafit, terms: Terms, coef: Array, everything: bool = False) -> None:
        self.whole = self.fit = whole
        p = whole.n_features
        self.columns, self.held = np.arange(p), np.ones(p, bool)
        self.complete = everything or p <= SMALL_SET or not terms.has_blocks
        if self.complete:
            return
        self.kept = terms.never_zero & (whole.norms > 0)
        self._blocks = None if terms.penalty is None else terms.penalty.blocks
        self.complete = int(np.count_nonzero(self.kept | (coef != 0))) > MOST_HELD * p
        if self.complete:
            return
        self._select, self._selected = whole.selector(), self.columns
        self._inverse_norms = 1 / np.maximum(whole.norms, 1 / LARGEST_ROOT)
        # A Gram block of this many features costs about as much as the pass that chose them.
        self.batch = min(int(np.sqrt(8 * p)), max(whole.n_samples, ALWAYS_CHEAP))
        # Of identical columns a lasso needs one; a ridge, a cap or a row may need them all.
        capped = np.isfinite(terms.lower) & (terms.lower != 0)
        capped |= np.isfinite(terms.upper) & (terms.upper != 0)
        self._one_copy = terms.separable and not (terms.l2.any() or capped.any())
        self.prune(coef)

    def take(self, array: Array) -> Array:
        return array if self.complete else array.take(self.columns, axis=-1)

    def terms(self, terms: Terms) -> Terms:
        return terms if self.complete else terms.take(self.columns)

    def spread(self, coef: Array) -> Array:
        """Coefficients on the working set as coefficients of every feature."""
        if self.complete:
            return coef
        whole = np.zeros(len(self.held))
        whole[self.columns] = coef
        return whole

    def prune(self, coef: Array) -> None:
        """Let go of the features where `coef` is zero. `grow` must follow."""
        if not self.complete:
            self.held = self._whole_blocks(self.kept | (coef != 0))
            self.columns = self.columns[self.held[self.columns]]

    def scores(self, terms: Terms, gradient: Array) -> Array:
        """How hard each feature is pushed away from zero: past its L1 weight, it must move."""
        scores = optimality.pressures(gradient, terms.lower, terms.upper)
        if (penalty := terms.penalty) is None:
            return scores
        return np.where(penalty.covered, penalty.scores(terms, gradient), scores)

    pressures = scores

    def _whole_blocks(self, chosen: Array) -> Array:
        return (
            chosen if self._blocks is None else np.bincount(self._blocks, chosen)[self._blocks] > 0
        )

    def continuation(self, terms: Terms, scores: Array) -> float:
        """A multiple of the penalty whose solution is near enough to guess its support."""
        if self.complete:
            return 1.0
        _, scores, weights = optimality.outsiders(scores, terms.l1, 1 / STEP, self.held)
        if not weights.all():
            scores, weights = scores[weights > 0], weights[weights > 0]
        if len(weights) <= self.batch:
            return 1.0
        with np.errstate(over="ignore"):
            ratios = scores / weights
        # Violators that fit in one batch need no easing in.
        fitting = np.partition(ratios, -self.batch)[-self.batch]
        factor = min(STEP * ratios.max(), fitting, LARGEST_CONTINUATION)
        return float(factor) if factor > ARRIVED else 1.0

    def take_all_if_cheap(self, weights: Array, scores: Array) -> bool:
        """At the start, admit every feature if many want in and one Gram matrix of them all costs
        no more than the passes over X that choosing among them would.
        """
        whole, p = self.whole, len(self.held)
        if self.fit is not whole or max(whole.n_samples, ALWAYS_CHEAP) < p:
            return False
        if whole.hessian_cost() > SETTLING * whole.pass_cost():
            return False
        if 3 * np.count_nonzero((scores > weights) | self.held) > p:
            self.columns, self.held, self.complete = np.arange(p), np.ones(p, bool), True
        return self.complete

    def _highest(self, scores: Array, count: int) -> Array:
        """Where the highest scores are. If over a quarter tie, they are copies: keep one each."""
        best = np.argpartition(scores, -count)[-count:]
        if self._one_copy and 4 * np.count_nonzero(np.diff(np.sort(scores[best]))) < 3 * count:
            return np.unique(scores, return_index=True)[1][-count:]
        return best

    def _add_best(self, candidates: Array, excess: Array, count: int) -> None:
        if len(candidates) > count:
            best = self._highest(excess * self._inverse_norms[candidates], count)
            candidates = np.sort(candidates[best])
        if self._blocks is not None:
            chosen = np.bincount(candidates, minlength=len(self.held))
            candidates = np.flatnonzero(self._whole_blocks(chosen))
        self.held[candidates] = True
        self.columns = np.concatenate([self.columns, candidates])

    def grow(self, weights: Array, scores: Array, support: int) -> int:
        """Admit about half as many features as the support has. Returns the number of violators."""
        if self.complete:
            return 0
        candidates, excess, own = optimality.outsiders(scores, weights, NEAR, self.held)
        excess -= own
        violators = int(np.count_nonzero(excess > 0))
        if violators:
            count = min(max(self.batch, support // 2), SPARE + PER_VIOLATOR * violators)
            if not (own.any() or weights.any()):
                # With no weight to be near, the next in line are those held back the least. Half as
                # many again cost less than another round, as does a fifth of a guessed support.
                candidates = np.flatnonzero((scores > -np.inf) & ~self.held)
                excess = scores[candidates]
                spare = support // 5 if self.fit is self.whole else 0
                count = min(count, 3 * violators // 2 + PER_VIOLATOR + spare)
            self._add_best(candidates, excess, count)
        elif len(self.columns) == 0:
            self.held = self._whole_blocks(np.arange(len(self.held)) == 0)
            self.columns = np.flatnonzero(self.held)
        if self.columns is not self._selected:
            self.fit, self._selected = self._select(self.columns), self.columns
        return violators

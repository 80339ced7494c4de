"""The features that a solver works on, while all others are held at zero."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._kernels import optimality
from proxcy._numerics.constants import LARGEST_ROOT
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# With this few features, choosing among them costs more than it saves.
SMALL_SET = 40
# Choosing also costs more than it saves if over this share of the features is in from the start.
MOST_IN_SET = 0.8
# Features whose score has this share of their L1 weight are admitted along with the violators.
NEAR = 0.9
# Continuation lowers the penalty to this share in a round, and ends within this factor of its own.
STEP, ARRIVED = 0.4, 1.2
LARGEST_CONTINUATION = 1e100
# However many violators are left, it falls at least to this share. If it could rise, rounds could
# undo each other for ever.
LEAST_FALL = 0.8
# The passes over X, partial ones included, that a working set usually takes to settle.
SETTLING = 18
# No lasso has more non-zeros than samples, but this many features cost little whatever the samples.
ALWAYS_CHEAP = 96
# A round admits at most this many features, and so many more for each violator.
SPARE, PER_VIOLATOR = 16, 4
# A Gram block of the root of this many times p features costs about as much as a pass over X.
BLOCK_PER_PASS = 8
# If over one feature in this many wants in at the start, nearly all will be tried sooner or later.
CROWDED = 3
# If fewer than this share of the best scores are distinct, their columns are taken for copies.
DISTINCT = 0.75


class WorkingSet:
    """`columns` only grows at its end, unless it is pruned. `fit` is restricted to them.

    `in_set` marks those columns among all features, and `complete` says that none is left out.
    """

    def __init__(self, whole: Datafit, terms: Terms, coef: Array, everything: bool = False) -> None:
        self.whole = self.fit = whole
        p = whole.n_features
        self.columns, self.in_set = np.arange(p), np.ones(p, bool)
        self.complete = everything or p <= SMALL_SET or not terms.has_blocks
        if self.complete:
            return
        self.kept = terms.never_zero & (whole.norms > 0)
        self._blocks = None if terms.penalty is None else terms.penalty.blocks
        self.complete = int(np.count_nonzero(self.kept | (coef != 0))) > MOST_IN_SET * p
        if self.complete:
            return
        self._select, self._selected = whole.selector(), self.columns
        self._inverse_norms = 1 / np.maximum(whole.norms, 1 / LARGEST_ROOT)
        self.batch = min(int(np.sqrt(BLOCK_PER_PASS * p)), max(whole.n_samples, ALWAYS_CHEAP))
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
        whole = np.zeros(len(self.in_set))
        whole[self.columns] = coef
        return whole

    def prune(self, coef: Array) -> None:
        """Let go of the features where `coef` is zero. `grow` must follow."""
        if not self.complete:
            self.in_set = self._whole_blocks(self.kept | (coef != 0))
            self.columns = self.columns[self.in_set[self.columns]]

    def scores(self, terms: Terms, gradient: Array) -> Array:
        """How hard each feature is pushed away from zero: past its L1 weight, it must move."""
        scores = optimality.scores(gradient, terms.lower, terms.upper)
        if (penalty := terms.penalty) is None:
            return scores
        return np.where(penalty.covered, penalty.scores(terms, gradient), scores)

    def _whole_blocks(self, chosen: Array) -> Array:
        return (
            chosen if self._blocks is None else np.bincount(self._blocks, chosen)[self._blocks] > 0
        )

    def continuation(self, terms: Terms, scores: Array, last: float) -> float:
        """A multiple of the penalty, below the `last`, near enough to guess its support."""
        if self.complete or last == 1:
            return 1.0
        _, scores, weights = optimality.outsiders(scores, terms.l1, 1 / STEP, self.in_set)
        if not weights.all():
            scores, weights = scores[weights > 0], weights[weights > 0]
        if len(weights) <= self.batch:
            return 1.0
        with np.errstate(over="ignore"):
            ratios = scores / weights
        # Violators that fit in one batch need no easing in.
        fitting = np.partition(ratios, -self.batch)[-self.batch]
        factor = min(STEP * ratios.max(), fitting, LEAST_FALL * last, LARGEST_CONTINUATION)
        return float(factor) if factor > ARRIVED else 1.0

    def take_all_if_cheap(self, weights: Array, scores: Array) -> bool:
        """At the start, admit every feature if many want in and one Gram matrix of them all costs
        no more than the passes over X that choosing among them would.
        """
        whole, p = self.whole, len(self.in_set)
        if self.fit is not whole or max(whole.n_samples, ALWAYS_CHEAP) < p:
            return False
        if whole.hessian_cost() > SETTLING * whole.pass_cost():
            return False
        if CROWDED * np.count_nonzero((scores > weights) | self.in_set) > p:
            self.columns, self.in_set, self.complete = np.arange(p), np.ones(p, bool), True
        return self.complete

    def _highest(self, scores: Array, count: int) -> Array:
        """Where the highest scores are. If many tie, they are copies: keep one of each."""
        best = np.argpartition(scores, -count)[-count:]
        if self._one_copy and np.count_nonzero(np.diff(np.sort(scores[best]))) < DISTINCT * count:
            return np.unique(scores, return_index=True)[1][-count:]
        return best

    def _add_best(self, candidates: Array, excess: Array, count: int) -> None:
        if len(candidates) > count:
            best = self._highest(excess * self._inverse_norms[candidates], count)
            candidates = np.sort(candidates[best])
        if self._blocks is not None:
            chosen = np.bincount(candidates, minlength=len(self.in_set))
            candidates = np.flatnonzero(self._whole_blocks(chosen))
        self.in_set[candidates] = True
        self.columns = np.concatenate([self.columns, candidates])

    def grow(self, weights: Array, scores: Array, support: int) -> int:
        """Admit about half as many features as the support has. Returns the number of violators."""
        if self.complete:
            return 0
        candidates, excess, own = optimality.outsiders(scores, weights, NEAR, self.in_set)
        excess -= own
        violators = int(np.count_nonzero(excess > 0))
        if violators:
            count = min(max(self.batch, support // 2), SPARE + PER_VIOLATOR * violators)
            if not (own.any() or weights.any()):
                # With no weight to be near, the next in line are those held back the least. Half as
                # many again cost less than another round, as does a fifth of a guessed support.
                candidates = np.flatnonzero((scores > -np.inf) & ~self.in_set)
                excess = scores[candidates]
                spare = support // 5 if self.fit is self.whole else 0
                count = min(count, 3 * violators // 2 + PER_VIOLATOR + spare)
            self._add_best(candidates, excess, count)
        elif len(self.columns) == 0:
            self.in_set = self._whole_blocks(np.arange(len(self.in_set)) == 0)
            self.columns = np.flatnonzero(self.in_set)
        if self.columns is not self._selected:
            self.fit, self._selected = self._select(self.columns), self.columns
        return violators

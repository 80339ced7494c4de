"""Accelerated proximal gradient on a regression problem, preconditioned by the columns' norms."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._kernels.first_order_oracles import Gram, SmoothOracle
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._numerics import memory
from proxcy._numerics.costs import PYTHON_STEP
from proxcy._quadratic.dense import DenseModel
from proxcy._solvers.driver import Options, Solution
from proxcy._solvers.first_order import VARIABLE, FirstOrder
from proxcy._terms.prox import exact_metric, has_free_direction, term_prox, with_multiplier
from proxcy._terms.terms import NOTHING, Multipliers, Terms
from proxcy._typing import Array

METHOD = "proximal_gradient"
# The method seldom ends in fewer iterations than this.
FEWEST = 30
# A trial step with a loss past this is refused before its gradient can overflow.
HOPELESS = 1e200


class ProximalGradient(FirstOrder):
    """Gradients come from the samples, until a Gram block would have paid for itself."""

    method = METHOD
    iteration_limits = 10_000, 2_000_000
    block: DenseModel | None = None
    spent = 0.0  # on gradients from the samples since the block last grew
    step = 1.0

    def begin(self, x: Array, gradient: Array, easing: float) -> None:
        self.preconditioner = exact_metric(self.sub_terms, self.preconditioner)
        self.prox = term_prox(self.sub_terms, self.preconditioner)
        self.loop: GradientLoop | None = None

    def advance(self, x: Array, gradient: Array, reduction: float) -> tuple[Array, float]:
        gram, cost = self._gram(), self._sample_cost()
        if gram is None:
            smooth = SmoothOracle(len(x), self._from_samples, self.sub.quadratic)
        else:
            # Centred on a gradient from the real X, so each round refines away the block's error.
            smooth = Gram(gram, x, np.ascontiguousarray(gradient))
            cost = gram.size / 2 + VARIABLE * len(x)
        if self.loop is None:
            self.loop = GradientLoop(smooth, self.prox, x, self.preconditioner, self.step)
        elif gram is not None:
            self.loop.refresh(smooth)
        loop, terms = self.loop, self.sub_terms
        count = loop.run(self.burst(cost), reduction)
        self.driver.n_iter += count
        self.spent += count * cost * (gram is None)
        self.step, x = loop.step, loop.x
        self.multipliers = with_multiplier(self.multipliers, terms, self.prox)
        no_gap = self.fit.least == -np.inf or has_free_direction(terms, self.multipliers)
        if self.continuation == 1 and no_gap:
            values = NOTHING if terms.rows is None else terms.rows.lower
            if (polished := self.polished(x, values, gram)) is not None:
                (x, self.multipliers), self.loop = polished, None
        return x, 0.0 if loop.failed else loop.residual * min(loop.step, 1.0)

    def _from_samples(self, x: Array) -> tuple[float, Array | None]:
        with np.errstate(all="ignore"):
            point = self.sub.evaluate(x, self.point)
        if not point.value < HOPELESS:
            return np.inf, None
        return point.value, np.ascontiguousarray(self.sub.gradient(point))

    def _sample_cost(self) -> float:
        return 2 * self.sub.pass_cost() + PYTHON_STEP

    def _gram(self) -> Array | None:
        sub, block, size = self.sub, self.block, self.sub.n_features
        start = 0 if block is None else block.size
        if start < size:
            cheaper = size**2 < 2 * self._sample_cost() and memory.fits(16.0 * size**2)
            earned = sub.hessian_cost(start) <= self.spent + FEWEST * self._sample_cost()
            if not (sub.quadratic and cheaper and earned):
                return None
            columns, self.spent = sub.hessian(self.point, start), 0.0
            if block is None:
                block = self.block = DenseModel(columns)
            else:
                block.extend(columns)
        assert block is not None
        return block.hessian


def solve(
    fit: Datafit,
    terms: Terms,
    options: Options,
    coef: Array | None = None,
    multipliers: Multipliers | None = None,
) -> Solution:
    """The terms must have an exact prox: see `has_prox`."""
    return ProximalGradient(fit, terms, coef, multipliers, terms.coupled).solve(options)

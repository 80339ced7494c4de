"""Accelerated proximal gradient on a regression problem, in the metric of the columns' norms."""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._kernels.first_order_oracles import Gram, Smooth
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._numerics import memory
from proxcy._quadratic.dense import DenseModel
from proxcy._solvers.driver import Options, Solution
from proxcy._solvers.first_order import CALL, FirstOrder
from proxcy._terms.prox import exact_metric, has_free_direction, term_prox, with_multiplier
from proxcy._terms.terms import NOTHING, Multipliers, Terms
from proxcy._typing import Array

METHOD = "proximal_gradient"
# The method seldom ends in fewer iterations than this.
FEWEST = 30


class ProximalGradient(FirstOrder):
    """Gradients come from the rows, until a Gram block would have paid for itself."""

    method, iteration_limits = METHOD, (10_000, 2_000_000)
    block: DenseModel | None = None
    spent = 0.0  # on gradients from the rows since the block last grew
    step = 1.0

    def preconditioner(self) -> Array:
        return exact_metric(self.sub_terms, super().preconditioner())

    def begin(self, x: Array, gradient: Array) -> None:
        self.prox = term_prox(self.sub_terms, self.metric)
        self.loop: GradientLoop | None = None

    def advance(self, x: Array, gradient: Array, reduction: float) -> tuple[Array, float]:
        gram, cost = self._gram(), self._row_cost()
        if gram is None:
            smooth = Smooth(len(x), self._from_rows, self.sub.quadratic)
        else:
            # Centred on a gradient from the real X, so each round refines away the block's error.
            smooth, cost = (
                Gram(gram, x, np.ascontiguousarray(gradient)),
                gram.size / 2 + 30 * len(x),
            )
        if self.loop is None:
            self.loop = GradientLoop(smooth, self.prox, x, self.metric, self.step)
        elif gram is not None:
            self.loop.refresh(smooth)
        loop, terms = self.loop, self.sub_terms
        count = loop.run(self.burst(cost), reduction)
        self.driver.n_iter += count
        self.spent += count * cost * (gram is None)
        self.step, x = loop.step, loop.x
        self.multipliers = with_multiplier(self.multipliers, terms, self.prox)
        no_gap = self.fit.least == -np.inf or has_free_direction(terms, self.multipliers)
        if self.relaxation == 1 and no_gap:
            values = NOTHING if terms.rows is None else terms.rows.lower
            if (polished := self.polished(x, values, gram)) is not None:
                (x, self.multipliers), self.loop = polished, None
        return x, 0.0 if loop.failed else loop.residual * min(loop.step, 1.0)

    def _from_rows(self, x: Array) -> tuple[float, Array | None]:
        with np.errstate(all="ignore"):
            point = self.sub.evaluate(x, self.point)
        if not point.value < 1e200:
            return np.inf, None
        return point.value, np.ascontiguousarray(self.sub.gradient(point))

    def _row_cost(self) -> float:
        return 2 * self.sub.pass_cost() + CALL

    def _gram(self) -> Array | None:
        sub, block, size = self.sub, self.block, self.sub.n_features
        start = 0 if block is None else block.size
        if start < size:
            cheaper = size**2 < 2 * self._row_cost() and memory.fits(16.0 * size**2)
            earned = sub.hessian_cost(start) <= self.spent + FEWEST * self._row_cost()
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
    """The terms must have an exact prox: see `term_prox.has_prox`."""
    return ProximalGradient(fit, terms, options, coef, multipliers, terms.coupled).solve()

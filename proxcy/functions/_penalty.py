"""Any function object as a `Penalty`, and the translation of a function into `Terms`."""

import math
from dataclasses import dataclass, replace
from typing import Any

from proxcy._kernels.first_order_oracles import Prox
from proxcy._terms.penalty import Penalty
from proxcy._terms.terms import Terms
from proxcy._typing import Array
from proxcy.functions._base import Function, Shape, is_builtin, prox_of, vector

# A prox with this step is the projection onto the function's domain.
PROJECTING = 1e-100


def terms_of(function: Function, shape: Shape | None = None) -> Terms:
    """The function, less any constant. What has no other form becomes a `FunctionPenalty`.

    Without the `shape` of x, only the separable part and a fixed sum are picked out.
    """
    if is_builtin(function) and (known := function._as_terms(shape)) is not None:
        return known
    return Terms(penalties=(FunctionPenalty(function, 1.0, shape or ()),))


@dataclass(frozen=True)
class FunctionPenalty(Penalty):
    """``weight * function(w.reshape(shape))``."""

    function: Any
    weight: float
    shape: Shape

    @property
    def size(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)

    def value(self, w: Array) -> float:
        value = float(self.function(w.reshape(self.shape).copy()))
        return self.weight * value if value < math.inf else value

    def scaled(self, alpha: float) -> "FunctionPenalty":
        return replace(self, weight=alpha * self.weight)

    def prox(self, terms: Terms, metric: Array) -> Prox:
        def apply(x: Array, step: float) -> Array:
            # The ridge and the prox's own quadratic add up to one, with a shorter step.
            step /= metric[0]
            shrink = 1 / (1 + step * terms.l2[0])
            step = max(shrink * step * self.weight, PROJECTING)
            return vector(prox_of(self.function, shrink * x.reshape(self.shape), step))

        return Prox(self.size, apply)

    def conjugate(self, v: Array) -> float:
        if self.weight == 0:
            return math.inf
        value = self.function._conjugate(v.reshape(self.shape) / self.weight)
        return math.inf if value is None else self.weight * float(value)

    def dual_norm(self, v: Array) -> float:
        if self.weight == 0:
            return math.inf
        return float(self.function._gauge(v.reshape(self.shape) / self.weight))

    def first_alpha(self, l1: Array, gradient: Array) -> float | None:
        """A norm holds zero until the gradient's dual norm passes alpha."""
        if l1.any() or not 0 < (alpha := self.dual_norm(-gradient)) < math.inf:
            return None
        return alpha if self.conjugate(-gradient / (2 * alpha)) == 0 else None

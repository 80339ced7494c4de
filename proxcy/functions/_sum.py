"""Sums of functions, where the sum has an exact prox or is smooth.

Most rules here say that the prox of f + g is f's prox after g's. That holds when f's prox only
enlarges g's subdifferential: it keeps signs for the L1 norm, order and ties for total variation,
and directions for any norm or cone (Yu, "On decomposing the proximal map", 2013).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._errors import InfeasibleError
from proxcy._typing import Array
from proxcy.functions import _hessians
from proxcy.functions._base import (
    Function,
    check_function,
    check_shape,
    double,
    is_builtin,
    max_norm,
    norm,
    polar_indicator,
    prox_of,
    ratio,
    slack,
)
from proxcy.functions._calculus import Derived, Postcompose, gradient_of, hessian_of
from proxcy.functions._cones import Monotone
from proxcy.functions._norms import L2, GroupL2, Linf, SortedL1, TotalVariation
from proxcy.functions._separable import L1, ElasticNet, SquaredL2, Zero, shrink, weighted_sum
from proxcy.functions._sets import Box, CappedSimplex, L1Ball, L2Ball, Simplex
from proxcy.functions._smooth import smooth_prox

Term = tuple[float, Any]


def _expand(h: Any, scale: float) -> Iterator[Term]:
    """The scaled terms of `h`, without their constants."""
    if type(h) is Sum:
        for term in h.terms:
            yield from _expand(term, scale)
    elif type(h) is Postcompose:
        yield from _expand(h.function, scale * h.scale)
    elif type(h) is ElasticNet:
        yield from ((scale, L1(h.l1)), (scale, SquaredL2(h.l2)))
    elif type(h) is not Zero:
        yield scale, h


class Parts:
    """A sum sorted into ``L1(l1) + SquaredL2(ridge) + Box(lower, upper)`` and other terms."""

    def __init__(self, terms: Sequence[Function]) -> None:
        self.l1: Any = 0.0
        self.ridge: Any = 0.0
        self.lower: Any = -math.inf
        self.upper: Any = math.inf
        self.total: float | None = None
        self.others: list[Term] = []
        try:
            for scale, h in (part for term in terms for part in _expand(term, 1.0)):
                self._take(scale, h)
            np.broadcast(self.l1, self.ridge, self.lower, self.upper)
        except InfeasibleError:
            raise
        except ValueError as error:
            raise ValueError(f"The terms have parameters of different shapes: {error}") from None
        self.box = Box(self.lower, self.upper)
        self.bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.shrinks = bool(np.any(self.l1))
        if np.any(np.isinf(self.l1) & ((self.lower > 0) | (self.upper < 0))):
            raise InfeasibleError(
                "An infinite L1 weight holds an entry at 0, outside its bounds.",
                ("weight", "lower", "upper"),
            )

    def _take(self, scale: float, h: Any) -> None:
        if type(h) is L1:
            self.l1 = self.l1 + scale * h.weight
        elif type(h) is SquaredL2:
            self.ridge = self.ridge + scale * h.weight
        elif is_builtin(h) and isinstance(h, Box):
            self._bound(h.lower, h.upper)
        elif type(h) in (Simplex, CappedSimplex):
            if self.total not in (None, h.total):
                raise InfeasibleError(f"x cannot add up to {self.total} and {h.total}.", ("total",))
            self.total = h.total
            self._bound(*((0.0, math.inf) if type(h) is Simplex else (h.lower, h.upper)))
        else:
            self.others.append((scale, h))

    def _bound(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = _checks.bounds(
            np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        )

    def rule(self) -> str | None:
        """How the prox is put together, or None if no rule gives it."""
        kinds = [type(h) for _, h in self.others]
        if self.total is not None:
            return None if kinds or np.ndim(self.ridge) else "sum constraint"
        if not kinds:
            return "separable"
        if np.ndim(self.ridge):
            return None
        if len(kinds) > 1:
            # The Euclidean norm or ball may close any chain of norms and cones.
            self.others.sort(key=lambda term: (type(term[1]) is L2Ball, type(term[1]) is L2))
            inner, *outer = (h for _, h in self.others)
            radial = all(type(h) in (L2, L2Ball) for h in outer)
            if not (
                radial and self.box._homogeneous and (inner._homogeneous or type(inner) is L2Ball)
            ):
                return None
        first = self.others[0][1]
        if not (self.shrinks or self.bounded):
            return "threshold first"
        if type(first) in (L2, GroupL2, L2Ball, L1Ball, Linf, SortedL1) and self.box._homogeneous:
            return "threshold first"
        if type(first) in (TotalVariation, Monotone):
            uniform = not any(np.ndim(value) for value in (self.l1, self.lower, self.upper))
            return "threshold second" if uniform else None
        return "threshold second" if first._separable and not self.shrinks else None

    def threshold(self, x: Array, step: float) -> Array:
        if self.shrinks:
            x = shrink(x, step * self.l1)
        return self.box.prox(x) if self.bounded or not self.shrinks else x

    def prox(self, rule: str, x: Array, step: float) -> Array:
        if np.any(self.ridge):
            _checks.broadcast(self.ridge, x.shape, "weight")
            damping = 1 + step * self.ridge
            x, step = np.asarray(double(x) / damping), step / damping
        if rule == "sum constraint":
            assert self.total is not None
            parameters = self.l1, self.lower, self.upper
            if not any(map(np.ndim, parameters)) and parameters[1:] == (0, math.inf):
                if self.l1 < math.inf and self.total >= 0:  # A uniform L1 norm is constant here.
                    return Simplex(self.total).prox(x)
            capped = CappedSimplex(self.total, self.lower, self.upper)
            return capped._shrink_and_project(x, step * self.l1)
        if rule != "threshold second":
            x = self.threshold(x, step)
        for position, (scale, h) in enumerate(self.others):
            x = prox_of(h, x, scale * step)
            if position == 0 and rule == "threshold second":
                x = self.threshold(x, step)
        return x


class Sum(Derived):
    """The sum of `terms`, which ``h1 + h2`` makes.

    The sum must have an exact prox, or be smooth. These do, with any positive multiples:

    - any of `L1`, `SquaredL2`, `ElasticNet` and boxes, also with `Simplex` or `CappedSimplex`;
    - `L1` and sign constraints, with `GroupL2`, `L2`, `Linf`, `SortedL1`, `L1Ball` or `L2Ball`;
    - `L1` and a box with scalar parameters, with `TotalVariation` or `Monotone`;
    - a box with a function that is a sum over entries;
    - a norm or cone, or such a sum of them, with `L2` or `L2Ball`;
    - any function, or any of these sums, with `SquaredL2` of a scalar weight;
    - smooth functions. The sum is then smooth too.

    Parameters
    ----------
    terms : sequence of Function
        Nested sums are flattened.

    Raises
    ------
    ValueError
        For any other sum. `proxcy.admm` minimises one from the proxes of its two halves.

    Examples
    --------
    >>> from proxcy.functions import L1, Box
    >>> (L1(1.0) + Box(0, 2)).prox([-3.0, 2.5, 9.0])
    array([0. , 1.5, 2. ])
    """

    _parameters = ("terms",)
    _screens_input = False
    terms: tuple[Function, ...]
    _sorted: Parts
    _rule: str | None

    def __init__(self, terms: Sequence[Function]) -> None:
        flattened: list[Function] = []
        for term in terms:
            flattened += term.terms if type(term) is Sum else [check_function(term, "each term")]
        if not flattened:
            raise ValueError("terms must not be empty.")
        parts = Parts(flattened)
        self._build_on(*flattened, terms=tuple(flattened), _sorted=parts, _rule=parts.rule())
        self._set(_homogeneous=all(term._homogeneous for term in flattened))
        if self._rule is None and not hasattr(self, "gradient"):
            raise ValueError(
                f"{' + '.join(map(repr, flattened))} has no exact prox. To minimise f + g, keep "
                "the two apart: proxcy.admm(f, g), or proxcy.minimize(f, g) if f is smooth."
            )

    def _check_shape(self, x: Array) -> None:
        for term in self.terms:
            check_shape(term, x)

    def _value(self, x: Array) -> float:
        return sum(term(x) for term in self.terms)

    def _prox(self, x: Array, step: float, out: Array | None) -> Array:
        if self._rule is None:
            return smooth_prox(self, self._point(x), step)
        z = self._sorted.prox(self._rule, x, step)
        if self._separable and self._sorted.bounded and self._sorted.others:
            if self._sorted.others[0][1](z) == math.inf and max_norm(z) < math.inf:
                raise InfeasibleError(f"The terms of {self!r} have no point in common.", ("terms",))
        return z

    def _gradient(self, x: Array) -> Array:
        return np.asarray(sum(gradient_of(term, x) for term in self.terms))

    def _hessian(self, x: Array) -> Any:
        return _hessians.add([hessian_of(term, x) for term in self.terms])

    def _conjugate(self, y: Array) -> float | None:
        if self._homogeneous:
            return polar_indicator(self, y)
        parts, slope = self._sorted, double(y)
        if self._rule == "separable":
            if self._gauge(y) > 1 + slack(y):
                return math.inf
            # Each entry's best value is the unconstrained one, clipped. Where that is unbounded,
            # the gauge has shown that the slope left is round-off.
            pull = shrink(slope, parts.l1)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                x = parts.box.prox(np.where(pull == 0, 0.0, pull / parts.ridge))
            x = np.where(np.isinf(x), parts.box.prox(np.zeros_like(x)), x)
        elif self._rule is not None and np.all(parts.ridge > 0):
            # A prox with an endless step leaves only the ridge to hold x.
            rest = Parts(self.terms)
            rest.ridge = 0.0
            x = rest.prox(rest.rule() or self._rule, slope / parts.ridge, 1 / parts.ridge)
        else:
            return None
        return weighted_sum(slope, x) - self._value(x)

    def _gauge(self, y: Array) -> float:
        parts, slope = self._sorted, double(y)
        if self._rule == "separable":
            unbounded = np.where(y > 0, parts.upper == math.inf, parts.lower == -math.inf)
            return ratio(np.abs(slope) * (unbounded & (parts.ridge == 0)), parts.l1)
        if not self._homogeneous:
            return super()._gauge(y)
        # Dinkelbach's iteration for the largest y'u / h(u); the prox finds a better u each time.
        gauge, size = 0.0, norm(slope)
        u = self.prox(slope, 1e-30 * size) if size else slope
        for _ in range(100):
            if norm(u) <= 1e-14 * size:
                return gauge
            u = u / norm(u)
            gauge = ratio(np.sum(slope * u), self._value(u))
            if gauge == math.inf:
                break
            u = self.prox(slope, gauge)
        return math.inf

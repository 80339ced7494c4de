"""ADMM on ``f(x) + g(A x)`` for any two functions with a prox.

Without A the two proxes alternate. With A the split is ``z = (x, A x)``: the x-step minimises f if
that is quadratic, and otherwise projects onto the graph of A (Parikh and Boyd, 2014).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._kernels.first_order_oracles import Prox, Smooth, Stack
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._minimize import regression
from proxcy._minimize.hyperplane import raise_if_apart
from proxcy._minimize.judge import MEMORY, Iterate, Judge, Problem
from proxcy._minimize.problem import Composite, Term
from proxcy._minimize.result import Result
from proxcy._numerics.anderson import Anderson
from proxcy._numerics.constants import SLACK
from proxcy._quadratic.admm_state import RELAXATION, SLOW, AdmmState
from proxcy._solvers.driver import Options
from proxcy._solvers.systems import Hessian, System
from proxcy._typing import Array
from proxcy.functions._base import norm, vector

MAX_ITER, MOST_INNER = 20_000, 30
# The weight of the copy of x, when it serves only to keep the x-step definite.
LOOSE = 1e-8
# Infeasibility is looked into after this many iterations, and then after twice as many each time.
FIRST_SUSPICION = 50


class Split:
    """``h(x) + g(A x)``, where None stands for the identity. `price` is g's last subgradient."""

    price: Array

    def __init__(self, h: Term, g: Term, A: Any) -> None:
        self.h, self.g, self.A = h, g, A
        self.transposed = None if A is None else A.T
        probe = np.random.default_rng(0).standard_normal(h.size)
        self.gain = norm(self.image(probe)) / norm(probe) or 1.0
        if not math.isfinite(self.gain):
            raise _checks.not_finite("the product with A")
        self.peak = 0.0

    def image(self, x: Array) -> Array:
        return x if self.A is None else vector(self.A @ x)

    def pull_back(self, y: Array) -> Array:
        return y if self.transposed is None else vector(self.transposed @ y)

    def __call__(self, x: Array) -> float:
        return self.h(x) + self.g(self.image(x))

    def response(self, x: Array, gradient: Array, sizes: Array) -> None:
        return None

    def gap(self, x: Array, gradient: Array) -> float:
        if not (objective := self(x)) < math.inf or not (share := self.h.shrinkage(-gradient)) > 0:
            return math.inf
        dual = self.h.conjugate(-share * gradient) + self.g.conjugate(share * self.price)
        return max(objective + dual, 0.0)

    def iterate(self, x: Array, subgradient: Array, z: Array, price: Array, step: float) -> Iterate:
        """The point x with h's subgradient there, and g's `price` at z, which is near ``A x``."""
        self.price, image = price, self.image(x)
        size = max(norm(z), self.gain * norm(x))
        self.peak = max(self.peak, size)
        own, miss = self.h(x), norm(image - z)
        split, whole = own + self.g(z), own + self.g(image)
        slack = norm(price) * miss + (abs(whole - split) if whole < math.inf else 0.0)
        return Iterate(
            x,
            whole if whole < math.inf else split,
            self.pull_back(price),
            subgradient,
            step,
            (self.h.error + self.g.error / self.gain) / step,
            miss and miss / max(size, MEMORY * self.peak),
            slack,
        )


class _GraphStep:
    """The x-step with a matrix, as a correction to the last one."""

    def __init__(self, split: Split, x: Array, metric: Array) -> None:
        self.split, self.x, self.metric = split, x, metric
        self.step, self.hessian, f = math.nan, Hessian(), split.h
        if f.quadratic:
            matrix = f.hessian(x)
            self.hessian = (
                Hessian(product=matrix.dot) if _checks.is_operator(matrix) else Hessian(matrix)
            )

    def __call__(self, target: Array, step: float) -> Array:
        split, x, n = self.split, self.x, len(self.x)
        step = step if split.h.quadratic else 1.0  # A projection does not depend on it.
        weights = self.metric / step
        if step != self.step:
            self.step, self.system = step, self._system(weights)
        forces = weights * (np.append(x, split.image(x)) - target)
        slopes = forces[:n] + split.pull_back(forces[n:])
        if split.h.quadratic:
            slopes += split.h.gradient(x)
        self.x = x - self.system.solve(slopes, 1e-3)
        return np.append(self.x, split.image(self.x))

    def _system(self, weights: Array) -> System:
        n = len(self.x)
        diagonal = weights[:n]
        if self.hessian.matrix is not None:
            diagonal = diagonal + 1e-12 * self.hessian.matrix.diagonal()
        return System(self.hessian, diagonal, self.split.A, weights[n:])


class _SmoothStep:
    """The prox of a smooth function by gradient steps from the last one.

    Each call cuts its error a hundredfold, so the errors shrink as the iterates settle.
    """

    def __init__(self, f: Term, x: Array, curvature: float) -> None:
        self.f, self.x, self.step = f, x, 1 / (curvature or 1.0)

    def __call__(self, target: Array, step: float) -> Array:
        size = len(target)
        tie = Prox(size, lambda v, short: v + (target - v) * (short / (short + step)))
        loop = GradientLoop(Smooth(size, self.f.evaluate), tie, self.x, np.ones(size), self.step)
        loop.run(MOST_INNER, 1e-2)
        self.x, self.step = loop.x, min(loop.step, 1e6 * step)
        return self.x


class Splitting:
    """One solve. `rho`, the penalty on ``A x - z``, is kept if given, and otherwise adapts."""

    def __init__(
        self, f: Term, g: Term, A: Any, x: Array, rho: float | None, relaxation: float
    ) -> None:
        self.f, self.g, self.split, n = f, g, Split(f, g, A), len(x)
        gradient, gain = f.evaluate(x)[1] if f.smooth else None, self.split.gain
        self.curvature = 0.0 if gradient is None else f.curvature(x, gradient)
        self.prox: Callable[[Array, float], Array] = f.prox
        if f.iterative and gradient is not None and not hasattr(f.function, "hessian"):
            self.prox = _SmoothStep(f, x, self.curvature)
        if A is None:
            z, metric, self.first, self.second = x, np.ones(n), Prox(n, self.prox), g.oracle()
            self.mirror = Split(g, f, None)
        else:
            z, weight = np.append(x, self.split.image(x)), gain**2 * (LOOSE if f.quadratic else 1.0)
            metric = np.append(np.full(n, weight), np.ones(g.size))
            self.first = Prox(len(z), _GraphStep(self.split, x, metric))
            own = Prox(n, lambda v, step: v if f.quadratic else self.prox(v, step / weight))
            self.second = Stack(own, g.oracle())
        first = rho or self._first_rho(x)
        self.anderson = None if rho else Anderson(len(z))
        self.checked = False
        self.limits = (rho or 1e-40 * first, rho or 1e40 * first)
        self.state = AdmmState(z, np.zeros(len(z)), metric, first, self.limits, False, relaxation)

    def _first_rho(self, x: Array) -> float:
        gain = self.split.gain
        if self.curvature:
            return self.curvature / gain**2
        if step := self.g.natural_step(self.split.image(x)):
            return 1 / step
        return 1 / (self.f.natural_step(x) or 1.0) / gain**2

    def extrapolate(self, anderson: Anderson, before: Array) -> None:
        """Anderson acceleration of ``s = z + u``, which has just moved from `before`.

        On polyhedral problems the plain iteration circles the solution for thousands of steps.
        """
        state, roots = self.state, np.sqrt(self.state.metric)
        s = anderson.next(roots * before, roots * (state.z + state.u - before)) / roots
        state.z[:] = self.second(s, 1 / state.rho)
        state.u[:] = s - state.z

    def report(self) -> tuple[Problem, Iterate]:
        """The present point, and the problem as seen from the term whose prox produced it."""
        f, g, split, state = self.f, self.g, self.split, self.state
        z, prices, n = state.z.copy(), state.rho * state.metric * state.u, f.size
        x, step = z[:n], 1 / (state.rho * split.gain**2 + self.curvature)
        if split.A is not None:
            forces = f.gradient(x) if f.smooth else prices[:n]
            return split, split.iterate(x, forces, z[n:], prices[n:], step)
        if f.smooth and (found := f.evaluate(z))[1] is not None:
            return Composite(f, g), Iterate(
                z, found[0] + g(z), found[1], prices, step, g.error / step
            )
        # Whichever of the two points lies in both domains is the one to report.
        x, forces = state.x.copy(), state.rho * (state.target - state.x)
        if f(z) == math.inf and g(x) < math.inf:
            return split, split.iterate(x, forces, z, prices, step)
        return self.mirror, self.mirror.iterate(z, prices, x, forces, step)

    def shortfall(self) -> float:
        state, size = self.state, self.g.size
        return self.g.shortfall(state.z[-size:], state.rho * state.u[-size:], 1 / state.rho)

    def adapt(self, before: Array) -> None:
        f, state = self.f, self.state
        # Past these limits one of z and u would be lost in the round-off of the other.
        ratio = state.norm(state.u) / (state.norm(state.z) or math.inf) or 1.0
        low, high = state.rho * min(1e-6 * ratio, 1), state.rho * max(1e6 * ratio, 1)
        state.limits = max(low, self.limits[0]), min(high, self.limits[1])
        if state.adapt() and self.anderson is not None:
            self.anderson.forget()
        elif self.anderson is not None and state.count >= SLOW:
            self.extrapolate(self.anderson, before)
        if f.smooth and not f.quadratic and state.count % 10 == 0:
            if (gradient := f.evaluate(x := state.z[: f.size])[1]) is not None:
                self.curvature = f.curvature(x, gradient)

    def raise_if_infeasible(self, x: Array) -> None:
        """Under contradictory constraints the miss tends to a constant. That is only a hint."""
        f, g, A = self.f, self.g, self.split.A
        if (problem := regression.stated(f, g, A)) is None:
            raise_if_apart(f, g, A, x, 4 * self.state.count)
        elif not self.checked:
            self.checked = True
            regression.raise_if_disjoint(f, g, problem[1])

    def solve(self, options: Options) -> Result:
        split, state, least = self.split, self.state, math.inf
        judge, due = Judge(split, options, MAX_ITER, patience=100), FIRST_SUSPICION
        while True:
            before = state.z + state.u
            judge.driver.n_iter += state.run(self.first, self.second, 1)
            judge.problem, point = self.report()
            if not judge.proceed(point, self.shortfall):
                return judge.result()
            if state.count == due:
                if point.miss > max(0.5 * least, SLACK) and not judge.problem(point.x) < math.inf:
                    self.raise_if_infeasible(point.x)
                least, due = point.miss, 2 * due
            for term in (self.f, self.g):
                if term.inexact:
                    term.tighten(state.count, state.norm(state.z + state.u - before))
            self.adapt(before)


def solve(
    f: Term,
    g: Term,
    A: Any,
    x: Array,
    options: Options,
    rho: float | None = None,
    relaxation: float = RELAXATION,
) -> Result:
    if A is None and g.smooth and not f.smooth:
        f, g = g, f
    return Splitting(f, g, A, x, rho, relaxation).solve(options)

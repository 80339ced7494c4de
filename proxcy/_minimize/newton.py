"""Proximal Newton on any smooth g (Lee, Sun and Saunders, 2014), with a Hessian or without."""

import math
from functools import cache
from typing import Any

import numpy as np

from proxcy import _checks
from proxcy._kernels.first_order_oracles import SmoothOracle
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._minimize.judge import Judge
from proxcy._minimize.problem import Composite, Iterate
from proxcy._minimize.result import Result
from proxcy._numerics import linalg, memory
from proxcy._numerics.conjugate_gradients import Product, conjugate_gradients
from proxcy._numerics.constants import NOISE, TINY
from proxcy._numerics.line_search import backtrack
from proxcy._numerics.quasi_newton import Bfgs
from proxcy._quadratic.metric import Dense, Metric, as_metric
from proxcy._quadratic.scaled_prox import solve_model
from proxcy._solvers.driver import Options
from proxcy._typing import Array
from proxcy.functions import SquaredL2
from proxcy.functions._base import norm, vector

# Up to this many variables quasi-Newton keeps a whole matrix; beyond, this many pairs.
DENSE_BFGS, PAIRS = 300, 10
# The iteration limit and the patience near round-off, with the true Hessian and with a stand-in.
EXACT_LIMITS, ESTIMATE_LIMITS = (500, 3), (10_000, 30)
# Bounds the iterations on one model. The line search copes with a minimum that stops short.
MOST_INNER = 2000
# The relative error allowed in a model's minimum follows the residual, which keeps the convergence
# superlinear, between these limits. An iterative solver is not pressed beyond its own.
LOOSEST, TIGHTEST = 1e-2, 1e-9
TIGHTEST_CONJUGATE, TIGHTEST_GRADIENT = 1e-6, 1e-3
# The first step has no residual to follow.
ENTRY = 1e-3
# The dense matrices that are alive while a Hessian is formed and factorised.
HESSIAN_COPIES = 5
# After a move that shows no curvature, the next may be this many times as long.
FLAT_GROWTH = 4
# A model whose step must be cut to below OVERSHOT lacks curvature in some direction, so it is given
# the damping that would have made the step that short. Each better step divides that by the second.
OVERSHOT, DAMPING_DECAY = 1e-3, 10
# How far cancellation inside g may magnify the round-off of its value.
CANCELLATION = 1e3


def _estimate(bfgs: Bfgs, size: int) -> Metric | Product:
    if bfgs.matrix is not None:
        if (dense := Dense(bfgs.matrix))._inverse:
            return dense
        bfgs.restart(bfgs.curvature)  # Round-off has made the matrix indefinite.
    return bfgs.product(size) if bfgs.pairs else as_metric(bfgs.curvature, size)


class Newton:
    """`metric`, if given, stands in for the Hessian at every point."""

    def __init__(self, problem: Composite, x: Array, metric: Metric | None) -> None:
        self.problem, g = problem, problem.g
        self.x, self.value, self.gradient = problem.start(x)
        self.penalty = problem.h(self.x)
        self.damping = 0.0
        self.constant = metric is not None or g.quadratic
        self.bfgs: Bfgs | None = None
        if metric is None and not hasattr(g.function, "hessian"):
            pairs = PAIRS if len(x) > DENSE_BFGS else None
            self.bfgs = Bfgs(g.curvature(self.x, self.gradient) or 1.0, pairs)
        # With no penalty or a ridge, the model's minimum solves a linear system.
        self.linear = problem.h.zero or type(problem.h.function) is SquaredL2
        self.model = self._hessian() if metric is None else metric

    def _hessian(self) -> Metric | Product:
        if self.bfgs is not None:
            return _estimate(self.bfgs, len(self.x))
        g, size = self.problem.g, len(self.x)
        dense = max((A.shape[1] for A in g.matrices() if isinstance(A, np.ndarray)), default=0)
        advice = 'Use method="proximal_gradient".'
        memory.require(HESSIAN_COPIES * 8.0 * dense**2, f"A Hessian of {dense} variables", advice)
        hessian: Any = g.hessian(self.x)
        if _checks.is_operator(hessian) or linalg.fills_in(hessian):
            return hessian.dot
        metric = as_metric(hessian, size)
        # Entries that underflow keep too few digits to be factorised.
        return as_metric(0.0, size) if 0 < metric._diagonal.max() < TINY else metric

    def short_step(self) -> float:
        curvature = 0.0
        if isinstance(self.model, Metric) and self.bfgs is None:
            curvature = self.model._diagonal.max()
        return self.problem.g.short_step(self.x, self.gradient, curvature)

    def minimum(self, forcing: float) -> tuple[Array, float]:
        """The model's minimum, to the relative error `forcing`, and the fall that it predicts."""
        x, gradient, model, h = self.x, self.gradient, self.model, self.problem.h
        if isinstance(model, Metric):
            damped = model._shifted(self.damping) if self.damping else model
            center = x.reshape(h.shape)
            found = solve_model(
                h.function, center, gradient, damped, tol=forcing, max_iter=MOST_INNER
            )
            z = vector(found.z)
        elif self.linear and (move := self._newton_step(model, forcing)).any():
            z = x + move
        else:
            z = self._by_gradient_steps(model, forcing)
        return z, self.penalty - h(z) - float(gradient @ (z - x))

    def _newton_step(self, model: Product, forcing: float) -> Array:
        ridge = self.problem.h.hessian(self.x)
        return -conjugate_gradients(
            lambda v: model(v) + ridge @ v + self.damping * v,
            self.gradient + self.problem.h.gradient(self.x),
            max(forcing, TIGHTEST_CONJUGATE),
        )[0]

    def _by_gradient_steps(self, model: Product, forcing: float) -> Array:
        x = self.x

        def evaluate(z: Array) -> tuple[float, Array]:
            return 0.0, self.gradient + model(z - x) + self.damping * (z - x)

        smooth = SmoothOracle(len(x), evaluate, quadratic=True)
        loop = GradientLoop(smooth, self.problem.h.oracle(), x, np.ones(len(x)), self.short_step())
        loop.run(1)
        # Near the solution, round-off in x is as far as the residual can fall.
        floor = NOISE * norm(x) / loop.step / (loop.residual or 1)
        loop.run(MOST_INNER, max(forcing, TIGHTEST_GRADIENT, floor))
        return loop.x

    def search(self, z: Array, fall: float) -> bool:
        """Armijo's rule from x towards z. Returns whether x has moved."""
        x, move = self.x, z - self.x
        round_off = NOISE * (abs(self.value) + abs(self.penalty))
        hidden = CANCELLATION * (round_off + NOISE * norm(x) ** 2 / self.short_step())

        def attempt(length: float) -> tuple[float, Any] | None:
            trial = z if length == 1 else x + length * move
            if np.array_equal(trial, x):
                return None
            value, gradient = self.problem.g.evaluate(trial)
            if gradient is None:
                return math.inf, None
            rise = value - self.value
            if abs(rise) <= hidden:  # Round-off spoils the values, but not the gradients.
                rise = (self.gradient + gradient) @ (trial - x) / 2
            return rise + (self.problem.h(trial) - self.penalty), (trial, value, gradient)

        if (found := backtrack(attempt, fall, round_off)) is None:
            return False
        length, point = found
        if length < OVERSHOT:
            self.damping = abs(fall) / length / norm(move) / norm(move)
        else:
            self.damping = self.damping / DAMPING_DECAY if length < 1 else 0.0
        self.move_to(*point)
        return True

    def move_to(self, x: Array, value: float, gradient: Array) -> None:
        if self.bfgs is not None and not self.bfgs.learn(x - self.x, gradient - self.gradient):
            self.bfgs.restart(self.bfgs.curvature / FLAT_GROWTH)
        self.x, self.value, self.gradient = x, value, gradient
        self.penalty = self.problem.h(x)
        if not self.constant:
            self.model = self._hessian()

    def enter(self) -> None:
        """Step into the domain of h, where no line search applies.

        A model that holds only near x is not trusted with more than a projection.
        """
        g, h = self.problem.g, self.problem.h
        z = self.minimum(ENTRY)[0] if self.constant else h.prox(self.x, self.short_step())
        value, gradient = g.evaluate(z)
        if gradient is None or not h(z) < math.inf:
            raise ValueError(f"Pass an x0 at which both {g.name} and {h.name} are finite.")
        self.move_to(z, value, gradient)


def solve(problem: Composite, x: Array, options: Options, metric: Metric | None = None) -> Result:
    newton = Newton(problem, x, metric)
    exact = metric is None and newton.bfgs is None
    judge = Judge(problem, options, *(EXACT_LIMITS if exact else ESTIMATE_LIMITS))
    driver = judge.driver

    @cache
    def minimum() -> tuple[Array, float]:
        residual = driver.history[-1].residual if driver.history else 1.0
        return newton.minimum(min(max(residual, TIGHTEST), LOOSEST))

    if not newton.penalty < math.inf:
        newton.enter()
        driver.n_iter += 1
    moved = True
    while True:
        x, gradient, step = newton.x, newton.gradient, newton.short_step()
        subgradient = problem.subgradient(x, gradient, step)
        objective = newton.value + newton.penalty
        point = Iterate(x, objective, gradient, subgradient, step, problem.h.error / step)
        minimum.cache_clear()
        if not judge.proceed(point, lambda: minimum()[1], stuck=not moved):
            return judge.result()
        moved = newton.search(*minimum())
        driver.n_iter += 1
        problem.h.tighten(driver.n_iter, norm(newton.x - x))

"""Proximal gradient on any smooth g and any h with a prox, and its case g = 0."""

import numpy as np

from proxcy import functions
from proxcy._kernels.first_order_oracles import Prox, SmoothOracle
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._minimize import newton
from proxcy._minimize.judge import Judge
from proxcy._minimize.problem import Composite, Iterate, Summand
from proxcy._minimize.result import Result
from proxcy._numerics.constants import EPS
from proxcy._solvers.driver import Options
from proxcy._typing import Array
from proxcy.functions._base import norm, vector

# The iteration limit and the patience near round-off, at a linear rate and at a superlinear one.
LINEAR_LIMITS, SUPERLINEAR_LIMITS = (20_000, 100), (300, 3)
# How fast the proximal point method's step grows, which makes it converge superlinearly.
GROWTH = 3.0
# A step this much longer shows what is left along the flattest directions.
FAR_LONGER = 1e6
# The tolerance of a prox by Newton's method starts here and falls geometrically, so that the errors
# are summable, as Rockafellar's analysis (1976) needs. It ends at this share of the solve's.
FIRST_TOL, TOL_DECAY, TOL_SHARE = 1e-3, 0.1, 1e-2
# The iterations for one such prox, with a Hessian and without, and the failures that end the solve.
MOST_NEWTON, MOST_BFGS, MOST_FAILURES = 60, 1000, 3


def proximal_gradient(
    problem: Composite,
    x: Array,
    options: Options,
    step: float | None = None,
    accelerated: bool = True,
    restart: bool = True,
) -> Result:
    """A given `step` is kept; otherwise it is found by backtracking."""
    g, h = problem.g, problem.h
    x, _, gradient = problem.start(x)
    first = step or g.short_step(x, gradient)
    smooth = SmoothOracle(len(x), g.evaluate, g.quadratic)
    variant = {"accelerated": accelerated, "restart": restart, "backtracking": step is None}
    loop = GradientLoop(smooth, h.oracle(), x, np.ones(len(x)), first, **variant)
    judge = Judge(problem, options, *LINEAR_LIMITS)
    while True:
        judge.driver.n_iter += loop.run(1)
        before, x = x, loop.x
        subgradient = np.zeros(len(x)) if loop.failed else loop.subgradient
        error = h.error / loop.step
        point = Iterate(x, loop.value + h(x), loop.gradient, subgradient, loop.step, error)
        h.tighten(judge.driver.n_iter, norm(x - before))
        if not judge.proceed(point, stuck=loop.failed):
            return judge.result()


class _NewtonProx:
    """The prox of g + h by Newton's method. `failures` counts the last that stopped short."""

    def __init__(self, g: Summand, h: Summand, judge: Judge) -> None:
        self.g, self.h, self.judge = g, h, judge
        self.failures = 0

    def __call__(self, center: Array, step: float) -> Array:
        g, judge = self.g, self.judge
        tied = functions.Regularize(g.function, 1 / step, center.reshape(g.shape))
        tol = max(FIRST_TOL * TOL_DECAY**judge.driver.n_iter, TOL_SHARE * judge.tol, EPS**2)
        limit = MOST_NEWTON if hasattr(g.function, "hessian") else MOST_BFGS
        problem = Composite(Summand(tied, g.shape, g.name), self.h)
        found = newton.solve(problem, center, Options(tol=tol, max_iter=limit))
        self.failures = 0 if found.success else self.failures + 1
        return vector(found.x)


def proximal_point(
    g: Summand, h: Summand, x: Array, options: Options, step: float | None = None
) -> Result:
    """``x = prox[step (g + h)](x)``. Where that prox is not exact, Newton's method finds it."""
    zero = Summand(functions.Zero(), g.shape, "0")
    whole = exact_sum(g, h)
    problem = Composite(g, h) if g.smooth else Composite(zero, whole or g)
    judge = Judge(problem, options, *(SUPERLINEAR_LIMITS if step is None else LINEAR_LIMITS))
    if problem.g.zero:
        first = problem.h.natural_step(x) or 1.0
    else:
        x, _, gradient = problem.start(x)
        first = g.short_step(x, gradient)
    by_newton = _NewtonProx(g, h, judge)
    prox = Prox(len(x), by_newton) if whole is None else whole.oracle()
    smooth = SmoothOracle(len(x), zero.evaluate, quadratic=True)
    loop = GradientLoop(
        smooth, prox, x, np.ones(len(x)), step or first, accelerated=False, backtracking=False
    )

    def promise() -> float:
        return problem(x) - problem(prox(x, FAR_LONGER * loop.step))

    while True:
        judge.driver.n_iter += loop.run(1)
        before, x = x, loop.x
        if problem.g.zero:
            error = problem.h.error / loop.step
            point = Iterate(x, problem(x), loop.gradient, loop.subgradient, loop.step, error)
        else:
            gradient = g.gradient(x)
            short = min(g.short_step(x, gradient), loop.step)
            point = Iterate(x, problem(x), gradient, problem.subgradient(x, gradient, short), short)
        for term in (g, h):
            term.tighten(judge.driver.n_iter, norm(x - before))
        stuck = loop.failed or by_newton.failures >= MOST_FAILURES
        if not judge.proceed(point, promise, stuck):
            return judge.result()
        if step is None:
            loop.step *= GROWTH


def exact_sum(g: Summand, h: Summand) -> Summand | None:
    """g + h as one function with a prox, or None if g is smooth and Newton's method must serve."""
    if g.iterative:
        return None
    if g.zero or h.zero:
        return h if g.zero else g
    try:
        return Summand(g.function + h.function, g.shape, f"({g.name} + {h.name})")
    except ValueError as error:
        if g.smooth and type(error) is ValueError:
            return None
        raise

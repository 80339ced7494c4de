"""Proximal gradient on any smooth g and any h with a prox, and its case g = 0."""

import numpy as np

from proxcy import functions
from proxcy._kernels.first_order_oracles import Prox, Smooth
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._minimize import newton
from proxcy._minimize.judge import Iterate, Judge
from proxcy._minimize.problem import Composite, Term
from proxcy._minimize.result import Result
from proxcy._solvers.driver import Options
from proxcy._typing import Array
from proxcy.functions._base import norm, vector

MAX_ITER = 20_000
# How fast the proximal point method's step grows, which makes it converge superlinearly.
GROWTH = 3.0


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
    smooth = Smooth(len(x), g.evaluate, g.quadratic)
    loop = GradientLoop(
        smooth, h.oracle(), x, np.ones(len(x)), first, accelerated, restart, step is None
    )
    judge = Judge(problem, options, MAX_ITER, patience=100)
    while True:
        judge.driver.n_iter += loop.run(1)
        before, x, gradient = x, loop.x, loop.gradient
        subgradient = np.zeros(len(x)) if loop.failed else loop.subgradient
        point = Iterate(x, loop.value + h(x), gradient, subgradient, loop.step, h.error / loop.step)
        h.tighten(judge.driver.n_iter, norm(x - before))
        if not judge.proceed(point, stuck=loop.failed):
            return judge.result()


def proximal_point(
    g: Term, h: Term, x: Array, options: Options, step: float | None = None
) -> Result:
    """``x = prox[step (g + h)](x)``. Where that prox is not exact, Newton's method finds it."""
    nothing, whole = Term(functions.Zero(), g.shape, "0"), exact_sum(g, h)
    problem = Composite(g, h) if g.smooth else Composite(nothing, whole or g)
    judge = Judge(problem, options, 300 if step is None else MAX_ITER, 3 if step is None else 100)
    if problem.g.zero:
        first = problem.h.natural_step(x) or 1.0
    else:
        x, _, gradient = problem.start(x)
        first = g.short_step(x, gradient)

    solved = [True]

    def by_newton(centre: Array, step: float) -> Array:
        tied = functions.Regularize(g.function, 1 / step, centre.reshape(g.shape))
        # Geometric tolerances are summable, as Rockafellar's analysis (1976) needs.
        tol = max(0.1 ** min(3 + judge.driver.n_iter, 20), 1e-2 * options.tol)
        inner = Options(tol=tol, max_iter=60 if hasattr(g.function, "hessian") else 1000)
        found = newton.solve(Composite(Term(tied, g.shape, g.name), h), centre, inner)
        solved.append(found.success)
        return vector(found.x)

    prox = Prox(len(x), by_newton) if whole is None else whole.oracle()
    smooth = Smooth(len(x), nothing.evaluate, True)
    loop = GradientLoop(smooth, prox, x, np.ones(len(x)), step or first, False, False, False)

    def promise() -> float:
        """A far longer step shows what is left along the flattest directions."""
        return problem(x) - problem(prox(x, 1e6 * loop.step))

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
        if not judge.proceed(point, promise, loop.failed or not any(solved[-3:])):
            return judge.result()
        if step is None:
            loop.step *= GROWTH


def exact_sum(g: Term, h: Term) -> Term | None:
    """g + h as one function with a prox, or None if g is smooth and Newton's method must serve."""
    if g.iterative:
        return None
    if g.zero or h.zero:
        return h if g.zero else g
    try:
        return Term(g.function + h.function, g.shape, f"({g.name} + {h.name})")
    except ValueError as error:
        if g.smooth and type(error) is ValueError:
            return None
        raise

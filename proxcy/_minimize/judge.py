"""When to stop on a problem that may have no duality gap.

A subgradient e of the objective at x proves that no point within ``norm(x)`` of x is better by more
than ``norm(e) * norm(x)``. That says nothing of points far away, where a badly scaled problem keeps
its solution. So before it accepts a residual, the judge searches for a better point along the
directions in which the iterates are slow.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import NamedTuple, Protocol

import numpy as np

from proxcy._minimize.gradient_check import WRONG_GRADIENT, gradient_error
from proxcy._minimize.problem import Term
from proxcy._minimize.result import Result, result_of
from proxcy._numerics.constants import NOISE
from proxcy._solvers.driver import CONVERGED, UNBOUNDED, Driver, Options, Record
from proxcy._typing import Array
from proxcy.functions._base import norm

# Iterates that tend to zero have arrived at the round-off of this share of their largest size.
MEMORY = 1e-3
# A run is slow if its last half gave less than this share of its fall.
SLOW = 1e-2
# An error in a gradient below this share of the largest gradient is not reported.
HARMLESS = 1e-4

# Arguments of a prox, each with its step.
Path = Iterable[tuple[Array, float]]


class Problem(Protocol):
    g: Term
    h: Term

    def __call__(self, x: Array) -> float: ...
    def gap(self, x: Array, gradient: Array) -> float: ...
    def response(self, x: Array, gradient: Array, sizes: Array) -> Array | None: ...


class Iterate(NamedTuple):
    """`subgradient` is h's and `gradient` the other term's; `step` turns them into a move."""

    x: Array
    objective: float
    gradient: Array
    subgradient: Array
    step: float
    error: float = 0.0  # that an inexact prox leaves in their sum
    miss: float = 0.0  # of a splitting's constraint, relative to its terms
    slack: float = 0.0  # what that miss may be worth in the objective


def _along(base: Array, ray: Array, lengths: Array) -> Iterator[Array]:
    return (base + length * ray for length in lengths)


class Judge:
    """`patience` is how many iterations the method may need to improve on near round-off."""

    def __init__(self, problem: Problem, options: Options, max_iter: int, patience: int) -> None:
        self.problem, self.tol, self.patience = problem, options.tol, patience
        limit = options.max_iter or max_iter
        self.driver = Driver(options.method, limit, options.verbose, options.callback)
        self._peaks = np.zeros(problem.h.size)  # of each entry of x
        self._pulls = np.zeros(problem.h.size)  # of each entry of the residual
        self._marks: list[Array] = []  # x at the last two powers of two
        self._best: tuple[tuple[float, float], Array, Record] | None = None
        self._idle = self._due = 0
        self._steepest = 0.0  # of the gradients
        self._levels: list[float] = []  # the best objective at each power of two

    def proceed(
        self, point: Iterate, promise: Callable[[], float] = float, stuck: bool = False
    ) -> bool:
        """Record a point. `promise` gives the fall that the method expects of its next step."""
        driver, x, count = self.driver, point.x, self.driver.n_iter
        pull = point.gradient + point.subgradient
        np.maximum(self._peaks, np.abs(x), out=self._peaks)
        np.maximum(self._pulls, np.abs(pull), out=self._pulls)
        if count & (count - 1) == 0:
            self._marks = [*self._marks[-1:], x]
        size = norm(x)
        reach, excess = max(size, MEMORY * norm(self._peaks)), norm(pull) + point.error
        scale = norm(point.gradient) + reach / point.step
        residual = max(excess / scale if scale else excess and math.inf, point.miss)
        self._idle += residual <= 1e3 * NOISE
        weary = self._idle >= self.patience or (stuck and residual <= 1e5 * NOISE)
        stuck = stuck or self._idle >= 10 * self.patience
        unbounded = size > 1e100 or point.objective < -1e200

        gap, done, last = math.nan, False, stuck or driver.remaining <= 0
        rounded = weary or residual <= NOISE
        # An objective that cannot register the residual says that the gradient is all round-off.
        blind = count > 0 and excess * reach <= NOISE * abs(point.objective) / 16 and not point.miss
        ready = count >= self._due and (rounded or blind or residual <= math.sqrt(self.tol))
        if (ready or last) and math.isfinite(point.objective) and not unbounded:
            target = self.tol * abs(point.objective)
            gap = self.problem.gap(x, point.gradient)
            done = gap <= target
            near = residual <= self.tol and excess * size + point.slack <= target
            trusted = (blind or near) and not gap < math.inf
            if not done and (rounded or trusted):
                done = self._stands(point, pull, promise, trusted)
            self._due = count + 1 + count // 30

        self._steepest = max(self._steepest, norm(point.gradient))
        wrong = (done or last or self._is_slow(point)) and self._has_wrong_gradient(point)
        if wrong:
            gap, done = math.nan, False
        record = Record(count, point.objective, gap if gap < math.inf else math.nan, residual)
        rank = point.miss > self.tol and point.miss, point.objective
        if done or self._best is None or rank <= self._best[0]:
            self._best = rank, x, record
        going = driver.proceed(x, *record[1:], done)
        if unbounded and driver.status != CONVERGED and self._best[1] is x:
            driver.status = UNBOUNDED
        if wrong:
            driver.status = WRONG_GRADIENT
        return going and not (stuck or unbounded or wrong)

    def _is_slow(self, point: Iterate) -> bool:
        """At each power of two, whether the last half of the run gave little of the whole fall."""
        count, levels = self.driver.n_iter, self._levels
        if count & (count - 1) or not math.isfinite(point.objective):
            return False
        levels.append(min([point.objective, *levels[-1:]]))
        return len(levels) > 3 and levels[-2] - levels[-1] <= SLOW * (levels[0] - levels[-1])

    def _has_wrong_gradient(self, point: Iterate) -> bool:
        """An error too small to matter, such as that of finite differences, is let pass."""
        for term in (self.problem.g, self.problem.h):
            if term.users_gradient and term.size == len(point.x):
                error = gradient_error(term, point.x)
                matters = error * max(norm(point.x), 1.0) > self.tol * abs(point.objective)
                if matters and error > HARMLESS * self._steepest:
                    return True
        return False

    def _stands(
        self, point: Iterate, pull: Array, promise: Callable[[], float], trusted: bool
    ) -> bool:
        """Whether a small residual survives the search for a better point."""
        x, sizes = point.x, np.maximum(np.abs(point.x), MEMORY * self._peaks)
        slopes = np.abs(point.gradient)
        if (response := self.problem.response(x, point.gradient, sizes)) is not None:
            slopes += response
            # A step that backtracking has crushed makes any residual look like round-off.
            if not trusted and norm(pull) > 1e6 * NOISE * norm(slopes):
                return False
        else:
            slopes += np.abs(point.subgradient) + NOISE * sizes / point.step
        floor = NOISE * (abs(point.objective) + sizes @ slopes)
        margin = max(self.tol * abs(point.objective), floor)
        if promise() > margin:
            return False
        lagging = np.where(np.abs(pull) > 1e-2 * self._pulls, pull, 0)
        # Going uphill exposes a gradient of the wrong sign.
        rays = [point.step * ray for ray in (-pull, pull, -lagging)] + [x - self._marks[0]]
        if response is not None and response.any():
            # The response of an entry grows with its unit, so this is steepest descent in no units.
            ray = -pull / np.maximum(response / response.max(), 1e-30) ** 2
            rays.append(ray * (point.step * norm(pull) / (norm(ray) or 1)))
        # The prox maps `base` back to x, and bends each ray along the structure of h.
        base, lengths = x + point.step * point.subgradient, 8.0 ** np.arange(70)
        paths: list[Path] = [((x - step * point.gradient, step) for step in point.step * lengths)]
        paths += [zip(_along(base, ray, lengths), repeat(point.step)) for ray in rays if ray.any()]
        level = self.problem(x)
        return not (
            math.isfinite(level) and any(self._falls(path, level, margin) for path in paths)
        )

    def _falls(self, path: Path, level: float, margin: float) -> bool:
        """Whether the objective falls by `margin`, before it rises, at the proxes on a path."""
        for trial, step in path:
            if not (norm(trial) < 1e120 and step < 1e250):
                break
            change = self.problem(self.problem.h.prox(trial, step)) - level
            if not abs(change) <= margin:
                return change < 0
        return False

    def result(self) -> Result:
        assert self._best is not None
        driver, (_, x, record) = self.driver, self._best
        x = x.reshape(self.problem.h.shape)
        return result_of(x, record, driver.method, driver.status, driver.history)

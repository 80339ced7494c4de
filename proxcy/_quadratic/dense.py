"""The scaled prox in a dense metric, which may be singular: proximal Newton's model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxcy._kernels.active_set import ActiveSet
from proxcy._kernels.lagrangian import Lagrangian
from proxcy._numerics import memory
from proxcy._numerics.constants import EPS
from proxcy._terms.lifting import Lifting
from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array


class Minimum(NamedTuple):
    x: Array
    multipliers: Multipliers
    solved: bool


class DenseModel:
    """Minimises ``gradient' d + d' H d / 2 + terms(x + d)`` over d.

    H can grow by rows and columns. Under separable terms the Cholesky factor of the support is
    kept from one solve to the next. Not for use by several threads at once.
    """

    def __init__(self, hessian: Array) -> None:
        self.size = len(hessian)
        self._store = np.ascontiguousarray(hessian.T if hessian.flags.f_contiguous else hessian)
        self._active = self._last = ActiveSet()

    @property
    def hessian(self) -> Array:
        return self._store[: self.size, : self.size]

    def extend(self, columns: Array) -> None:
        """Add the last columns of a larger H."""
        old, size = self.size, len(columns)
        if size > len(self._store):
            capacity = 3 * size // 2 if memory.fits(8 * 32 * size**2) else size
            store = np.empty((capacity + 8, capacity + 8))
            store[:old, :old] = self.hessian
            self._store = store
        self._store[old:size, :size] = columns.T
        self._store[:old, old:size] = columns[:old]
        self.size = size

    def condition(self, size: int = 0) -> float:
        """About the condition number of the equilibrated Hessian on the last support.

        It is NaN if the factor has fewer than `size` members, as when sweeps alone sufficed.
        """
        factor = self._last.factor
        return factor.condition() if factor.size >= size else np.nan

    def whole_condition(self) -> float:
        """The same for all of H."""
        zeros, free = np.zeros(self.size), np.full(self.size, np.inf)
        # Sweeps cannot settle a slope with a share in every direction unless H is well-conditioned.
        slopes = np.sqrt(np.abs(self.hessian.diagonal())) * np.cos(np.arange(self.size) ** 2.0)
        self.solve(Terms(zeros, zeros, -free, free), zeros, slopes)
        return self.condition()

    def solve(
        self,
        terms: Terms,
        x: Array,
        gradient: Array,
        multipliers: Multipliers | None = None,
        accuracy: float = 0.0,
        magnitude: float | None = None,
    ) -> Minimum:
        """`x` is the model's centre and lies within the bounds; `multipliers` is a warm start.

        A slope counts as zero within `accuracy` times its variable's L1 weight, or within the
        round-off of its column's norm times `magnitude`. Constraints that contradict each other
        give a point that violates them, and ``solved=False``.
        """
        if magnitude is None:
            norms = np.sqrt(np.maximum(self.hessian.diagonal(), 0))
            curved = norms > 0
            magnitude = norms @ np.abs(x) + np.abs(gradient[curved] / norms[curved]).max(initial=0)
        start = Minimum(x, multipliers or terms.no_multipliers(), False)

        def without_sphere(terms: Terms, start: Minimum) -> Minimum:
            slopes = gradient.copy() if start.x is x else gradient + self.hessian @ (start.x - x)
            if terms.coupled:
                return self._generate_rows(terms, start, slopes, magnitude)
            w = start.x.copy()
            self._last = self._active
            self._active.bind(self._store, *terms.arrays)
            return Minimum(w, Multipliers(), self._active.solve(w, slopes, accuracy, magnitude))

        if terms.l2_radius == np.inf:
            return without_sphere(terms, start)
        accuracy = 0.0
        return within_sphere(without_sphere, terms, start, gradient, self.hessian.diagonal())

    def follow(
        self, terms: Terms, alphas: Array, x: Array, gradient: Array, accuracy: float, size: float
    ) -> tuple[Array, Array]:
        """For each alpha, the minimum under separable ``terms.scaled(alpha)`` and its steps."""
        path = np.empty((len(alphas), self.size))
        self._last = self._active
        self._active.bind(self._store, *terms.arrays)
        steps = self._active.follow(alphas, x.copy(), gradient.copy(), accuracy, size, path)
        return path, steps

    def _generate_rows(self, terms: Terms, start: Minimum, slopes: Array, size: float) -> Minimum:
        """Among many inequalities, bring in only those that a trial minimum violates."""
        rows, batch = terms.rows, max(self.size, 64)
        if rows is None or len(rows) <= 2 * batch:
            return self._solve_lifted(terms, start, slopes, size)
        held = (rows.lower == rows.upper) | (rows.l1 > 0) | (start.multipliers.rows != 0)
        while True:
            chosen = np.flatnonzero(held)
            few = start.multipliers._replace(rows=start.multipliers.rows[chosen])
            found = self._solve_lifted(
                replace(terms, rows=rows.take(chosen)),
                start._replace(multipliers=few),
                slopes,
                size,
            )
            prices = np.zeros(len(rows))
            prices[chosen] = found.multipliers.rows
            slopes = slopes + self.hessian @ (found.x - start.x)
            start = found._replace(multipliers=found.multipliers._replace(rows=prices))
            sizes = np.maximum(rows.sizes(found.x), 1e-300)
            excess = np.where(held, 0, np.minimum(rows.violations(found.x), 1e8 * sizes) / sizes)
            worst = np.argsort(-excess)[:batch]
            if excess[worst[0]] <= 4 * EPS:
                return start
            held[worst[excess[worst] > 4 * EPS]] = True

    def _solve_lifted(self, terms: Terms, start: Minimum, slopes: Array, size: float) -> Minimum:
        lifting, solver = self.lagrangian(terms)
        prices = lifting.prices(start.multipliers)
        variables = lifting.variables(start.x, prices)
        slopes = lifting.covector(slopes.copy())
        solved = bool(solver.solve(variables, slopes, prices, np.array([size]))[0])
        self._last = solver.inner
        return Minimum(lifting.point(variables), lifting.multipliers(prices, variables), solved)

    def lagrangian(self, terms: Terms) -> tuple[Lifting, Lagrangian]:
        """A solver for terms with rows or an L1 ball, to be given lifted variables."""
        memory.require(
            workspace(self.size, terms),
            f"Newton's method on {self.size} variables under these constraints",
            'Use solver="admm", which keeps sparse constraints sparse.',
        )
        lifting = Lifting(terms)
        hessian = lifting.hessian(self.hessian)
        penalties = lifting.penalties(hessian.diagonal())
        return lifting, Lagrangian(
            hessian, *lifting.terms.arrays, lifting.matrix, lifting.targets, penalties, lifting.size
        )


def workspace(size: int, terms: Terms) -> float:
    """The bytes that a dense model on `size` variables takes under these terms."""
    rows = 0 if terms.rows is None else len(terms.rows)
    lifted = size * (1 + (terms.l1_radius < np.inf)) + rows
    return 8.0 * (3 * size**2 + (4 * lifted**2 if terms.coupled else 0))


def within_sphere(
    solve: Callable[[Terms, Minimum], Minimum],
    terms: Terms,
    start: Minimum,
    gradient: Array,
    diagonal: Array,
) -> Minimum:
    """Meet ``terms.l2_radius`` by finding the ridge, its multiplier, at which the norm equals it.

    The reciprocal of the norm is nearly linear in the ridge, so secant steps converge fast; a
    bracket keeps them safe.
    """
    radius, free = terms.l2_radius, replace(terms, l2_radius=np.inf)

    def at(ridge: float, near: Minimum) -> tuple[Minimum, float]:
        found = solve(replace(free, l2=free.l2 + ridge), near)
        found = found._replace(multipliers=found.multipliers._replace(l2_ball=ridge))
        return found, radius / max(float(np.linalg.norm(found.x)), 1e-150 * radius) - 1

    if radius == 0:
        return Minimum(np.zeros_like(start.x), terms.no_multipliers(), True)
    curved = diagonal[diagonal > 0]
    typical = float(np.linalg.norm(gradient)) / radius or (curved.mean() if len(curved) else 1.0)
    least = 1e-17 * (curved.min() if len(curved) else typical)
    ridge, found = start.multipliers.l2_ball, start
    outside: Minimum | None = None
    inside: Minimum | None = None
    low, high, previous, slow = 0.0, np.inf, (np.nan, np.nan), 0
    for _ in range(120):
        found, miss = at(ridge, found)
        if not found.solved and not free.admits(found.x):
            return found
        if abs(miss) <= 4 * EPS or (miss > 0 and ridge <= least):
            return found
        if miss > 0:
            inside, high = found, ridge
        else:
            outside, low = found, ridge
        if high - low <= 4 * EPS * low or low > 1e30 * typical:
            break
        slow = slow + 1 if abs(miss) > abs(previous[1]) / 2 else 0
        guess = ridge * (1 - miss) if ridge else typical
        if previous[1] != miss and not np.isnan(previous[1]):
            guess = ridge - miss * (ridge - previous[0]) / (miss - previous[1])
        if outside is None and (guess <= 0 or slow):
            guess = 0.0
        elif slow >= 2 or not low < guess < high:
            guess = 100 * low + typical if inside is None else np.sqrt(low * high) or high / 100
        previous, ridge = (ridge, miss), float(guess)
    if inside is None or outside is None:
        return found._replace(solved=False)
    # Round-off hides the root. Both ends meet the other constraints, so points between them do.
    step = outside.x - inside.x
    a, b, c = step @ step, inside.x @ step, radius**2 - inside.x @ inside.x
    share = np.clip(c / (b + np.sqrt(b * b + a * c)), 0, 1) if a > 0 and c > 0 else 0.0
    return inside._replace(x=terms.clip(inside.x + share * step))

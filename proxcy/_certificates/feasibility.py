"""Proves that constraints contradict each other, and names them.

A linear program proposes a Farkas certificate: a combination of the rows that no point within the
bounds can satisfy. It is then checked here in plain arithmetic, so no solver's tolerance or
iteration limit is ever the ground for an `InfeasibleError`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from proxcy._certificates.gap import admissible
from proxcy._errors import InfeasibleError
from proxcy._numerics import memory
from proxcy._numerics.constants import NOISE, SLACK
from proxcy._numerics.threads import interruptible
from proxcy._quadratic.dense import DenseModel, workspace
from proxcy._terms.constraints import Multipliers
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# The constraints that a message lists.
MOST_NAMED = 8
# Rounds of geometric scaling, which has nearly converged by then.
SCALINGS = 8
# What HiGHS is asked for, its tightest; the dual below which a row is unused; and its infinity.
LP_TOLERANCE, UNUSED, LP_LARGEST = 1e-10, 1e-13, 1e15
# The operations that the simplex method may take for each entry of the matrix.
LP_WORK = 1e6
# A sum has cancelled if it is below this share of its terms.
CANCELLED = 1e-11


def raise_if_infeasible(terms: Terms) -> None:
    """Raise `InfeasibleError` if a certificate is found. Returning proves nothing."""
    nearest = terms.clip(np.zeros(len(terms.l1)))
    for order, name, radius in [
        (1, "l1_radius", terms.l1_radius),
        (2, "l2_radius", terms.l2_radius),
    ]:
        norm = float(np.linalg.norm(nearest, order))
        if norm > radius * (1 + SLACK):
            _refuse(["bounds", name], f"within the bounds the norm is at least {norm:.6g}")
    if terms.rows is None:
        return
    system = _System(terms)
    system.check_single_rows()
    system.check(system.farkas())
    if terms.l2_radius < np.inf:
        _check_sphere(terms, nearest)


def without_round_off(terms: Terms, sizes: Array) -> Terms | None:
    """The terms with zero for each limit that is round-off beside the variables' natural `sizes`.

    None if there is no such limit. Data alone could make any limit look small, so a size counts
    only up to 1 or the largest limit, which are the numbers that a user's arithmetic has seen. And
    data cannot make it less than both.
    """
    rows, ends = terms.rows, [terms.lower, terms.upper]
    if rows is not None:
        widths = rows.sizes(np.ones(len(sizes)))
        widths[widths == 0] = 1.0
        ends += [rows.lower / widths, rows.upper / widths]
    limits = np.abs(np.concatenate(ends))
    largest = limits.max(where=limits < np.inf, initial=0.0)
    sizes = np.clip(sizes, min(largest, 1.0), max(largest, 1.0))

    def rounded(ends: Array, sizes: Array) -> Array:
        return np.where(np.abs(ends) <= NOISE * sizes, 0.0, ends)

    before = [terms.lower, terms.upper]
    after = [rounded(ends, sizes) for ends in before]
    if rows is not None:
        before += [rows.lower, rows.upper]
        row_sizes = rows.sizes(sizes)
        row_sizes[row_sizes == 0] = sizes.min()  # an empty row, such as a sector with no members
        after += [rounded(ends, row_sizes) for ends in before[2:]]
        rows = replace(rows, lower=after[2], upper=after[3])
    if all(map(np.array_equal, before, after)):
        return None
    return replace(terms, lower=after[0], upper=after[1], rows=rows)


def sparse_point(terms: Terms) -> Array | None:
    """A vertex with few non-zeros that meets the linear constraints to about 1e-9, if found."""
    return _System(terms).vertex()


def _refuse(names: list[str], reason: str) -> NoReturn:
    shown = ", ".join(names[:MOST_NAMED])
    if len(names) > MOST_NAMED:
        shown += f" and {len(names) - MOST_NAMED} more"
    raise InfeasibleError(
        f"No coefficients satisfy these constraints together: {shown} ({reason}). "
        "Loosen or remove one of them.",
        names,
    )


def _names(terms: Terms, used: Array, bounds: bool) -> list[str]:
    """The arguments behind the `used` rows. A row past the last is the L1 ball."""
    assert terms.rows is not None
    whole, single, start = [*terms.bound_sources] if bounds else [], [], 0
    for source, count in terms.rows.sources or (("A", len(terms.rows)),):
        rows = np.flatnonzero(used[start : start + count])
        if source.startswith("A"):
            single += [f"{source}[{row}]" for row in rows]
        elif len(rows):
            whole.append(source)
        start += count
    return whole + ["l1_radius"] * bool(used[start:].any()) + single


class _System:
    """``low <= matrix @ z <= high`` for z within bounds, where ``w = z[:p] - z[p:]``.

    Splitting each variable by sign makes the L1 ball one more row.
    """

    def __init__(self, terms: Terms) -> None:
        from scipy import sparse

        assert terms.rows is not None
        self.terms, rows = terms, sparse.csr_array(terms.rows.matrix)
        self.matrix = sparse.hstack([rows, -rows], format="csr")
        self.low, self.high = terms.rows.lower, terms.rows.upper
        self.lower = np.maximum(np.concatenate([terms.lower, -terms.upper]), 0)
        self.upper = np.maximum(np.concatenate([terms.upper, -terms.lower]), 0)
        if terms.l1_radius < np.inf:
            ones = sparse.csr_array(np.ones((1, len(self.lower))))
            self.matrix = sparse.vstack([self.matrix, ones], format="csr")
            self.low = np.append(self.low, -np.inf)
            self.high = np.append(self.high, terms.l1_radius)
        self.matrix.eliminate_zeros()

    def check_single_rows(self) -> None:
        """Rows that the bounds alone put out of reach."""
        positive, negative = self.matrix.maximum(0), self.matrix.minimum(0)
        with np.errstate(over="ignore", invalid="ignore"):
            least = positive @ self.lower + negative @ self.upper
            most = positive @ self.upper + negative @ self.lower
            for sign, shortfall in [(1.0, least - self.high), (-1.0, self.low - most)]:
                for row in np.flatnonzero(shortfall > 0)[:MOST_NAMED]:
                    self.check(sign * (np.arange(len(shortfall)) == row))

    def check(self, multipliers: Array | None) -> None:
        """Raise if ``multipliers' matrix z`` is always above what the rows allow."""
        if multipliers is None:
            return
        used = multipliers != 0
        ends = multipliers[used] * np.where(multipliers > 0, self.high, self.low)[used]
        combined, sizes = self.matrix.T @ multipliers, abs(self.matrix).T @ np.abs(multipliers)
        combined[np.abs(combined) <= CANCELLED * sizes] = 0
        corner = np.where(combined > 0, self.lower, np.where(combined < 0, self.upper, 0))
        if not (np.isfinite(corner).all() and np.isfinite(ends).all()):
            return
        least, most = float(combined @ corner), float(ends.sum())
        if least - most > SLACK * (sizes @ corner + np.abs(ends).sum()):
            bounded = bool((combined < 0).any() or corner.any())
            reason = "a weighted sum of them cannot hold"
            if np.count_nonzero(used) == 1:
                multiplier = multipliers[used][0]
                side = "at least" if multiplier > 0 else "at most"
                asked, attained = (
                    most / multiplier + 0,
                    least / multiplier + 0,
                )  # no minus sign on a zero
                reason = f"it asks for {asked:.6g}, but its value is {side} {attained:.6g}"
            _refuse(_names(self.terms, used, bounded), reason)

    def _scaled(self) -> tuple[Any, Array, Array, Array, Array, Array]:
        """One-sided rows with entries and right-hand sides near 1, as the LP solver needs.

        Returns them, their right-hand sides, each one's source row and signed scale, the
        variables' units, and the scaled bounds.
        """
        from scipy import sparse

        entries = self.matrix.tocoo()
        i, j, logs = entries.row, entries.col, np.log2(np.abs(entries.data))
        m, n = entries.shape
        row_logs, unit_logs = np.zeros(m), np.zeros(n)
        row_counts, column_counts = np.bincount(i, None, m), np.bincount(j, None, n)
        for _ in range(SCALINGS):
            row_logs = -np.bincount(i, logs + unit_logs[j], m) / np.maximum(row_counts, 1)
            unit_logs = -np.bincount(j, logs + row_logs[i], n) / np.maximum(column_counts, 1)
        scales, units = np.exp2(np.round(row_logs)), np.exp2(np.round(unit_logs))
        # Only what excludes the origin says how large a solution must be.
        demands = np.concatenate([self.low * scales, -self.high * scales, self.lower / units])
        size = np.exp2(np.round(np.log2(demands.max()))) if demands.max() > 0 else 1.0
        scales, units = scales / size, units * size
        tops, bottoms = np.flatnonzero(self.high < np.inf), np.flatnonzero(self.low > -np.inf)
        source = np.concatenate([tops, bottoms])
        signed = np.concatenate([scales[tops], -scales[bottoms]])
        matrix = sparse.diags_array(signed) @ self.matrix[source] @ sparse.diags_array(units)
        sides = signed * np.concatenate([self.high[tops], self.low[bottoms]])
        bounds = np.column_stack([self.lower, self.upper]) / units[:, None]
        return matrix, np.minimum(sides, LP_LARGEST), source, signed, units, bounds

    def farkas(self) -> Array | None:
        """The multipliers of the program that minimises the largest violation."""
        from scipy import sparse

        matrix, sides, source, signed, _, bounds = self._scaled()
        if len(sides) == 0:
            return None
        elastic = sparse.hstack([matrix, sparse.csr_array(-np.ones((len(sides), 1)))])
        cost = np.append(np.zeros(len(bounds)), 1)
        result = _linear_program(cost, elastic, sides, np.vstack([bounds, [0, np.inf]]))
        if result.status != 0 or result.fun <= 0:
            return None
        duals = -result.ineqlin.marginals
        return np.bincount(source, np.where(duals > UNUSED, duals, 0) * signed, len(self.low))

    def vertex(self) -> Array | None:
        matrix, sides, _, _, units, bounds = self._scaled()
        result = _linear_program(np.ones(len(units)), matrix, sides, bounds)
        if result.status != 0:
            return None
        positive, negative = np.split(result.x * units, 2)
        return self.terms.clip(positive - negative)


def _linear_program(cost: Array, matrix: Any, sides: Array, bounds: Array) -> Any:
    from scipy.optimize import linprog

    options = {f"{side}_feasibility_tolerance": LP_TOLERANCE for side in ("primal", "dual")}
    run = partial(linprog, cost, matrix, sides, bounds=bounds, method="highs-ds", options=options)
    return interruptible(run, LP_WORK * matrix.nnz)


def _check_sphere(terms: Terms, nearest: Array) -> None:
    """Bound the least norm under the linear constraints from below, by duality."""
    rows, p = terms.rows, len(nearest)
    assert rows is not None
    linear = replace(terms.only_constraints(), l2_radius=np.inf)
    if not memory.fits(workspace(p, linear)):
        return
    found = DenseModel(np.eye(p)).solve(linear, nearest, nearest).multipliers
    multipliers, ball, *_ = admissible(linear, Multipliers(found.rows, found.l1_ball))
    combined = rows.matrix.T @ multipliers
    free = np.clip(combined, -ball, ball) - combined
    w = terms.clip(free)
    used = multipliers != 0
    ends = multipliers[used] * np.where(multipliers > 0, rows.upper, rows.lower)[used]
    parts = [w @ w / 2, combined @ w, ball * np.abs(w).sum(), -ends.sum()]
    parts.append(-ball * terms.l1_radius if ball else 0.0)
    size = np.abs(parts).sum() + np.abs(ends).sum() + np.abs(multipliers) @ rows.sizes(w)
    if sum(parts) - SLACK * size > terms.l2_radius**2 / 2:
        names = _names(terms, np.append(used, ball > 0), bool((w != free).any()))
        least = np.sqrt(2 * sum(parts))
        _refuse(["l2_radius", *names], f"the others need a norm of at least {least:.6g}")

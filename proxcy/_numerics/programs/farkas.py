"""Certificates that linear constraints contradict each other (Farkas's lemma).

A program proposes a combination of the rows, and plain arithmetic checks that no point within the
bounds can satisfy it. So no solver's tolerance or iteration limit is ever the ground for one.
"""

from typing import Any, NamedTuple

import numpy as np

from proxcy._numerics.constants import SLACK
from proxcy._numerics.programs import program
from proxcy._numerics.programs.system import System, stacked
from proxcy._typing import Array

# A sum has cancelled if it is below this share of its terms.
CANCELLED = 1e-11
# Multipliers below these shares of the largest are tried as round-off, in turn.
UNUSED = 1e-13, 1e-9, 1e-6
# Rounds of geometric scaling, which has nearly converged by then.
SCALINGS = 8
# The rows that the bounds alone seem to put out of reach, of which this many are checked.
SINGLE_ROWS = 8


class Contradiction(NamedTuple):
    """``multipliers' A x`` is at `least` this within the bounds, and at `most` that by the rows."""

    multipliers: Array
    least: float
    most: float
    corner: Array  # the bound that each variable takes there, or NaN if it does not matter


class Region(NamedTuple):
    """``low <= matrix @ x <= high`` and ``lower <= x <= upper``, for a CSR matrix with no zeros."""

    matrix: Any
    low: Array
    high: Array
    lower: Array
    upper: Array

    def contradiction(self) -> Contradiction | None:
        """One if it is found, of a single row if possible. None proves nothing."""
        for multipliers in self._single_rows():
            if found := self.check(multipliers):
                return found
        if (nearest := self._least_violation()) is None:
            return None
        multipliers, scales = nearest
        sizes = np.abs(multipliers) / (np.abs(multipliers).max(initial=0) or 1.0)
        for share in UNUSED:
            if found := self.check(np.where(sizes > share, multipliers * scales, 0.0)):
                return found
        return None

    def check(self, multipliers: Array) -> Contradiction | None:
        used = multipliers != 0
        ends = multipliers[used] * np.where(multipliers > 0, self.high, self.low)[used]
        combined, sizes = self.matrix.T @ multipliers, abs(self.matrix).T @ np.abs(multipliers)
        combined[np.abs(combined) <= CANCELLED * sizes] = 0
        corner = np.where(combined > 0, self.lower, np.where(combined < 0, self.upper, 0))
        if not (np.isfinite(corner).all() and np.isfinite(ends).all()):
            return None
        least, most = float(combined @ corner), float(ends.sum())
        if not least - most > SLACK * (sizes @ np.abs(corner) + np.abs(ends).sum()):
            return None
        return Contradiction(multipliers, least, most, np.where(combined == 0, np.nan, corner))

    def _single_rows(self) -> list[Array]:
        positive, negative = self.matrix.maximum(0), self.matrix.minimum(0)
        with np.errstate(over="ignore", invalid="ignore"):
            above = positive @ self.lower + negative @ self.upper - self.high
            below = self.low - positive @ self.upper - negative @ self.lower
        return [
            sign * (np.arange(len(shortfall)) == row)
            for sign, shortfall in [(1.0, above), (-1.0, below)]
            for row in np.flatnonzero(shortfall > 0)[:SINGLE_ROWS]
        ]

    def _row_scales(self) -> Array:
        """Those that bring the entries near 1, whatever the units of the rows and the variables."""
        entries = self.matrix.tocoo()
        i, j, logs = entries.row, entries.col, np.log2(np.abs(entries.data))
        m, n = entries.shape
        row_logs, unit_logs = np.zeros(m), np.zeros(n)
        row_counts, column_counts = np.bincount(i, None, m), np.bincount(j, None, n)
        for _ in range(SCALINGS):
            row_logs = -np.bincount(i, logs + unit_logs[j], m) / np.maximum(row_counts, 1)
            unit_logs = -np.bincount(j, logs + row_logs[i], n) / np.maximum(column_counts, 1)
        return np.exp2(np.round(row_logs))

    def _least_violation(self) -> tuple[Array, Array] | None:
        """The multipliers where the scaled rows' squared violations are least, and the scales."""
        from scipy import sparse

        (m, n), scales = self.matrix.shape, self._row_scales()
        squares = sparse.diags_array(np.append(np.zeros(n), np.ones(m)), format="csr")
        rows = sparse.hstack(
            [sparse.diags_array(scales) @ self.matrix, -sparse.eye_array(m)], "csr"
        )
        if (system := System(stacked([squares, rows], n + m))).cost == np.inf:
            return None
        free, zeros = np.full(m, np.inf), np.zeros(n + 2 * m)
        with np.errstate(over="ignore"):
            lower = np.concatenate([self.lower, -free, self.low * scales])
            upper = np.concatenate([self.upper, free, self.high * scales])
        return program.solve(system, program.Lines(lower, upper, zeros, zeros)).multipliers, scales

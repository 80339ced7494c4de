"""Restates rows and an L1 ball as equalities over separable variables."""

from typing import Any

import numpy as np

from proxcy._terms.terms import Multipliers, Terms
from proxcy._typing import Array


class Lifting:
    """The variables are w, the negative parts of some of w, and a slack for each row that is not
    an equality. They carry separable `terms`, under ``matrix @ variables = targets``.

    The L1 ball is a linear row once each variable has one sign, so those that can take both are
    split in two. A slack is its row's value, with the row's bounds and L1 weight.
    """

    def __init__(self, terms: Terms) -> None:
        p = self.p = len(terms.l1)
        l1, l2, lower, upper = terms.arrays
        rows = terms.rows
        matrix = np.zeros((0, p)) if rows is None else rows.dense()
        ends = np.zeros((3, 0)) if rows is None else np.array([rows.lower, rows.upper, rows.l1])
        self.ball = terms.l1_radius < np.inf
        self.split = np.flatnonzero((lower < 0) & (upper > 0)) if self.ball else np.zeros(0, int)
        if self.ball:
            split = self.split
            signs = np.append(np.where(upper > 0, 1.0, -1.0), np.ones(len(split)))
            matrix = np.vstack([np.hstack([matrix, -matrix[:, split]]), signs])
            ends = np.column_stack([ends, [-np.inf, terms.l1_radius, 0]])
            l1, l2 = np.append(l1, l1[split]), np.append(l2, l2[split])
            lower, upper = np.append(lower, np.zeros(len(split))), np.append(upper, -lower[split])
            lower[split] = 0
        self.size = matrix.shape[1]
        self.slacked = np.flatnonzero(ends[0] != ends[1])
        count = len(self.slacked)
        self.targets = np.where(ends[0] == ends[1], ends[0], 0.0)
        self.matrix = np.zeros((len(matrix), self.size + count))
        self.matrix[:, : self.size] = matrix
        self.matrix[self.slacked, self.size + np.arange(count)] = -1
        self.terms = Terms(
            np.concatenate([l1, ends[2, self.slacked]]),
            np.concatenate([l2, np.zeros(count)]),
            np.concatenate([lower, ends[0, self.slacked]]),
            np.concatenate([upper, ends[1, self.slacked]]),
        )

    def covector(self, gradient: Array) -> Array:
        """Lift the last axis of a gradient, or of a matrix that multiplies w. May be no copy."""
        if self.matrix.shape[1] == self.p:
            return np.ascontiguousarray(gradient)
        out = np.zeros((*gradient.shape[:-1], self.matrix.shape[1]))
        out[..., : self.p] = gradient
        out[..., self.p : self.size] = -gradient[..., self.split]
        return out

    def hessian(self, hessian: Array) -> Array:
        if len(self.split):
            return self.covector(self.covector(hessian).T)
        out = np.zeros(2 * self.matrix.shape[1:])
        out[: self.p, : self.p] = hessian
        return out

    def variables(self, w: Array, multipliers: Array | None = None) -> Array:
        """Lift the last axis of a point that is within its bounds.

        A slack starts at the end that its row's multiplier holds it against.
        """
        out = np.maximum(self.covector(w), self.terms.lower)
        slacks = out[..., : self.size] @ self.matrix[self.slacked, : self.size].T
        l1, _, lower, upper = (array[self.size :] for array in self.terms.arrays)
        if multipliers is not None:
            own = multipliers[self.slacked]
            slacks = np.where(np.abs(own) < l1, 0, slacks)
            held = np.where(own > l1, upper, np.where(own < -l1, lower, slacks))
            slacks = np.where(np.isfinite(held), held, slacks)
        out[..., self.size :] = np.clip(slacks, lower, upper)
        return out

    def point(self, variables: Array) -> Array:
        w = variables[..., : self.p].copy()
        w[..., self.split] -= variables[..., self.p : self.size]
        return w

    def lifted_multipliers(self, multipliers: Multipliers) -> Array:
        rows = multipliers.rows
        return np.append(rows, multipliers.l1_ball) if self.ball else rows.copy()

    def multipliers(self, lifted: Array, variables: Array) -> Multipliers:
        """Where a slack is free its multiplier is known exactly, whatever round-off made of it."""
        lifted = self.exact_multipliers(lifted, variables)
        return Multipliers(lifted[:-1], float(lifted[-1])) if self.ball else Multipliers(lifted)

    def exact_multipliers(self, lifted: Array, variables: Array) -> Array:
        slacks = variables[..., self.size :]
        l1, _, lower, upper = (array[self.size :] for array in self.terms.arrays)
        least = np.where(slacks == lower, -np.inf, np.where(slacks > 0, l1, -l1))
        most = np.where(slacks == upper, np.inf, np.where(slacks < 0, -l1, l1))
        lifted = lifted.copy()
        lifted[..., self.slacked] = np.clip(lifted[..., self.slacked], least, most)
        return lifted

    def penalties(self, diagonal: Array) -> Array:
        """Starting weights for the rows' squared residuals, from the Hessian's diagonal.

        Where curvatures differ, these lie between a row's softest variables and its stiffest.
        """
        size = self.size
        squares = self.matrix[:, :size] ** 2 * (self.terms.lower < self.terms.upper)[:size]
        diagonal = (diagonal + self.terms.l2)[:size]
        soft, lengths = row_stiffness(squares, diagonal), np.maximum(squares.sum(axis=1), 1e-300)
        return np.sqrt(soft) * np.sqrt(np.maximum(squares @ diagonal / lengths / lengths, soft))


def row_stiffness(squares: Any, diagonal: Array) -> Array:
    """Weights that make each row as stiff as one variable, whatever the units of either.

    `squares` holds the rows' squared entries, and `diagonal` the variables' curvatures.
    """
    curved = diagonal > max(1e-100 * diagonal.max(initial=0), 1e-290)
    typical = np.exp(np.log(diagonal[curved]).mean()) if curved.any() else 1.0
    softness = squares @ (1 / np.where(curved, diagonal, typical))
    return 1 / np.where(softness > 0, softness, 1 / typical)

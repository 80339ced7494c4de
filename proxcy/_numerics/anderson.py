"""Anderson acceleration of a nonexpansive iteration ``s += step`` (Walker and Ni, 2011)."""

import numpy as np

from proxcy._kernels.projections import norm
from proxcy._typing import Array

# The steps remembered. Each costs two vectors, so from LONG entries on fewer are kept.
MEMORY, SHORT_MEMORY, LONG = 20, 5, 100_000
# A change of step below this share of the step has too few digits to extrapolate from.
LEAST_CHANGE = 1e-9
# Keeps the Gram matrix of the changes, which have unit length, definite.
DAMPING = 1e-12


class Anderson:
    """A plain step never lengthens the next one, so an extrapolation that does is undone."""

    def __init__(self, n: int) -> None:
        memory = min(n, MEMORY if n < LONG else SHORT_MEMORY)
        self._moves, self._changes = np.empty((2, memory, n))
        self._gram = np.empty((memory, memory))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None  # the last plain point, and the step to it
        self._on_trial = False  # whether the last point given out was extrapolated

    def next(self, s: Array, step: Array, extrapolate: bool = True) -> Array:
        """The point to go on from, given the plain `step` at the last one."""
        plain = s + step
        last, self._last = self._last, (plain, step)
        if last is None:
            return plain
        last_plain, last_step = last
        if self._on_trial and not norm(step) <= norm(last_step):
            self.forget()
            return last_plain
        self._on_trial = self._remember(plain - last_plain, step - last_step, step) and extrapolate
        if not self._on_trial:
            return plain
        used = min(self._count, len(self._gram))
        mix = np.linalg.solve(self._gram[:used, :used], self._changes[:used] @ step)
        return plain - mix @ self._moves[:used]

    def _remember(self, move: Array, change: Array, step: Array) -> bool:
        if not (size := norm(change)) > LEAST_CHANGE * norm(step):
            return False
        slot = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        self._moves[slot], self._changes[slot] = move / size, change / size
        products = self._changes[:used] @ self._changes[slot]
        self._gram[slot, :used] = self._gram[:used, slot] = products
        self._gram[slot, slot] += DAMPING
        return True

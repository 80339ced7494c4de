"""The bracket that keeps a search for one root safe, whatever proposes its trials."""

import math
from typing import Generic, TypeVar

from proxcy._numerics.constants import EPS

T = TypeVar("T")

# Two numbers this close, relative to their size, differ by the round-off of a few operations.
RESOLUTION = 4 * EPS


class Bracket(Generic[T]):
    """The root lies between `low` and `high`. `at_low` and `at_high` were found at those ends."""

    def __init__(self, low: float = -math.inf) -> None:
        self.low, self.high = low, math.inf
        self.at_low: T | None = None
        self.at_high: T | None = None

    def narrow(self, trial: float, found: T, *, too_low: bool) -> None:
        if too_low:
            self.low, self.at_low = trial, found
        else:
            self.high, self.at_high = trial, found

    def __contains__(self, trial: float) -> bool:
        return self.low < trial < self.high

    def bounded(self) -> bool:
        return self.high - self.low < math.inf

    def closed(self) -> bool:
        """Whether only round-off parts the ends, of which at least one must be finite."""
        return self.high - self.low <= RESOLUTION * min(abs(self.low), abs(self.high))

"""Armijo's backtracking line search (Nocedal and Wright, Numerical Optimization, section 3.1)."""

from collections.abc import Callable
from typing import TypeVar

Trial = TypeVar("Trial")

# The share of the predicted fall that a step must achieve: the textbook's value.
SUFFICIENT_FALL = 1e-4
# The length is halved down to FAR_OFF. A model that overshoots by more than that may be wrong by
# orders of magnitude, as on an exponential, so from there the length falls faster.
FAR_OFF = 0.1
FAST_SHRINK = 8
# The square of a shorter length underflows.
SHORTEST = 1e-150


def backtrack(
    attempt: Callable[[float], tuple[float, Trial] | None], fall: float, round_off: float
) -> tuple[float, Trial] | None:
    """The first length from 1 down with ``rise <= round_off - SUFFICIENT_FALL * length * fall``.

    ``attempt(length)`` returns the objective's rise over that share of the step (inf or NaN
    outside the domain) and whatever the caller wants to keep of the trial. It may return None to
    give up, as when the step is too short to move the point. `fall` is the decrease that the model
    predicts for the whole step, and a rise within `round_off` is taken on trust.

    Returns the length and its trial, or None if no length passes.
    """
    length = 1.0
    while length > SHORTEST and (outcome := attempt(length)) is not None:
        rise, trial = outcome
        if rise <= round_off - SUFFICIENT_FALL * length * max(fall, 0.0):
            return length, trial
        length /= 2 if length > FAR_OFF else FAST_SHRINK
    return None

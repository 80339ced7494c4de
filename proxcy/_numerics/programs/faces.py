"""The primal-dual active-set method: solve on a face, and exchange every line that is wrong."""

from typing import NamedTuple

import numpy as np

from proxcy._kernels.faces import Face
from proxcy._numerics.constants import EPS
from proxcy._numerics.programs.system import System
from proxcy._numerics.threads import check_cancelled

# Residuals, relative to their terms: one that is round-off, one that shows which lines are wrong,
# and one beyond which the face's equations are taken to contradict each other.
ROUND_OFF, TELLING, CONTRADICTORY = 2 * EPS, 1e-8, 1e-6
# A residual that refinement leaves will do if it is below the first of these, and changes the
# objective by less than the second times its terms.
LEFT_OVER, HARMLESS = 1e-11, 1e-11
# A line is wrong if it misses by this share of its terms, or by this multiple of the residual.
WRONG, DOUBT = 1e-13, 10
# A wrong face can send the point this many times as far, from where the next would not bring it
# back along a flat direction. So it returns to its start.
DRIFT = 100
# Refinement goes on while each step leaves under this share of the residual, for so many steps.
CONTRACTION, MOST_REFINEMENTS = 0.5, 25


class Patience(NamedTuple):
    """The method may cycle. It goes on while an exchange leaves under the share `shrinking` of the
    wrong lines, for so many `setbacks` besides, and never with over `most` wrong.
    """

    shrinking: float
    setbacks: int
    most: float = np.inf


def descend(face: Face, system: System, patience: Patience) -> bool:
    """Exchange from the face's present `places`. Returns whether it reached the optimum."""
    fewest, setbacks, precision = np.inf, 0, system.precision
    start = face.point.copy()
    farthest = DRIFT * max(np.abs(start).max(), 1.0)
    while setbacks <= patience.setbacks:
        check_cancelled()
        face.enter()
        system.factorise(face.diagonal)
        error = _refine(face, system, TELLING)
        wrong = face.exchange(min(max(DOUBT * error, WRONG), CONTRADICTORY))
        if wrong == 0:
            error = _refine(face, system, ROUND_OFF)
            wrong = face.exchange(WRONG)
        if wrong == 0:
            if error <= 4 * ROUND_OFF or (error <= LEFT_OVER and face.worth() <= HARMLESS):
                return True
            if error < CONTRADICTORY and _sharpen(face, system):
                continue
        if not (0 < wrong <= patience.most and error < np.inf):
            break
        setbacks += wrong > patience.shrinking * fewest or error > CONTRADICTORY
        fewest = min(fewest, wrong)
        if np.abs(face.point).max() > farthest:
            face.point[:] = start
    system.precision = precision
    return False


def is_close(face: Face) -> bool:
    """Move an interior point onto its face, and tell whether it is then nearly optimal."""
    face.enter()
    return face.measure() <= TELLING and face.exchange(TELLING) == 0


def _sharpen(face: Face, system: System) -> bool:
    """Refinement has stalled. A step that leaves its damping times itself shows that the damping
    is the cause; otherwise the factor is unstable.
    """
    n, left = system.variables, np.empty(system.size)
    system.solve(face.right, left)
    left[:n] *= system.precision.primal
    left[n:] *= system.precision.dual
    worst = int(np.abs(left).argmax())
    if not CONTRACTION / 2 < abs(left[worst]) / face.largest < 2 / CONTRACTION:
        return system.double()
    return system.cut(primal=worst < n)


def _refine(face: Face, system: System, goal: float) -> float:
    """Correct the point until its residual is within `goal` or stops falling. Returns that."""
    error, step = face.measure(), np.empty(system.size)
    for count in range(MOST_REFINEMENTS):
        if error <= goal:
            break
        last, largest = error, face.largest
        system.solve(face.right, step)
        np.add(face.point, step, out=face.point)
        error = face.measure()
        falling = error < CONTRACTION * last or face.largest < CONTRACTION * largest
        if (count and not falling) or not error < np.inf:
            break
    return error

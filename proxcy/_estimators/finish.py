"""The last steps from a solver's answers to a user's: exact ties, float32, and the warning."""

import numpy as np

from proxcy._errors import warn_unconverged
from proxcy._numerics.constants import NOISE, SLACK
from proxcy._solvers import driver
from proxcy._solvers.solutions import Solutions
from proxcy._terms.terms import Terms
from proxcy._typing import Array

PARTLY_SEPARATED = (
    "some rows show perfect separation (quasi-separation), so no finite optimum exists"
)
ADVICE = {
    driver.LIMIT: "Raise max_iter, loosen tol or try another solver.",
    driver.STALLED: "Loosen tol, raise alpha, or drop features that are nearly collinear.",
    driver.TOO_FLAT: "Use solver='proximal_newton', or add a penalty.",
    driver.UNBOUNDED: "Bound the coefficients, or add a ridge (alpha > 0 and l1_ratio < 1).",
    driver.SEPARATED: "Give the features a penalty (alpha > 0) or a bound.",
    PARTLY_SEPARATED: "The size of some coefficients is arbitrary. Give them a penalty (alpha > 0) "
    "or a bound.",
}


def tie_neighbours(coefs: Array, terms: Terms, norms: Array, direction: int = 0) -> Array:
    """Make neighbours in each row equal where only round-off parts them.

    With a `direction` of 1 or -1, each row is also made exactly monotone, within its bounds.
    """
    sizes = np.abs(coefs)
    # Round-off reaches a coefficient from the others in their own units or in those of the fit.
    reach = np.minimum(
        sizes.max(axis=1, keepdims=True),
        np.divide(
            (sizes @ norms)[:, None], norms, out=np.full(sizes.shape, np.inf), where=norms > 0
        ),
    )
    blur = SLACK * sizes[:, 1:] + NOISE * np.minimum(reach[:, 1:], reach[:, :-1])
    opens = np.ones(coefs.shape, bool)
    opens[:, 1:] = np.abs(np.diff(coefs)) > blur
    starts, flat = np.flatnonzero(opens), coefs.ravel()
    counts = np.diff(starts, append=flat.size)
    levels = flat[starts] + np.add.reduceat(flat - flat[starts].repeat(counts), starts) / counts
    # A run that touches zero or a bound sits exactly there.
    exact = np.flatnonzero((coefs == 0) | (coefs == terms.lower) | (coefs == terms.upper))
    levels[np.searchsorted(starts, exact, side="right") - 1] = flat[exact]
    tied = levels.repeat(counts).reshape(coefs.shape)
    if direction:
        rising = slice(None, None, direction)
        floor = np.maximum.accumulate(terms.lower[rising])
        ceiling = np.minimum.accumulate(terms.upper[rising][::-1])[::-1]
        tied = np.clip(np.maximum.accumulate(tied[:, rising], axis=1), floor, ceiling)[:, rising]
    return terms.clip(tied)


def round_to_float32(found: Solutions, norms: Array, means: Array, l2: Array, tol: float) -> None:
    """Round an elastic net's coefficients and widen the gaps to match, unless that misses `tol`.

    Along the rounding error d the objective is a parabola of curvature ``q <= norm(X d)**2 + l2
    d**2`` for a million times d's length, and never falls by more than the gap. That bounds its
    slope, so the new gap is at most ``(sqrt(gap) + sqrt(q / 2))**2``, and a millionth.
    """
    with np.errstate(over="ignore", under="ignore"):
        rounded = found.coefs.astype(np.float32)
    errors = rounded - found.coefs
    if not (np.abs(errors) <= 1e-7 * np.abs(found.coefs)).all():
        return
    curvatures = (np.abs(errors) @ norms) ** 2 + (l2 * errors**2).sum(axis=1)
    gaps = (np.sqrt(np.maximum(found.gaps, 0)) + np.sqrt(curvatures / 2)) ** 2 * (1 + 1e-6)
    if (gaps <= np.maximum(tol * found.objectives, 1.01 * found.gaps)).all():
        found.coefs, found.gaps = rounded, gaps
        found.intercepts -= errors @ means


def shortfalls(found: Solutions) -> list[tuple[float, str, str]]:
    """For each solve that stopped short: its gap over its objective, its status and its method."""
    tiny = np.finfo(float).tiny
    return [
        (float(found.gaps[k]) / max(abs(float(found.objectives[k])), tiny), status, found.method)
        for k, status in found.failures.items()
    ]


def warn_of(failures: list[tuple[float, str, str]], total: int, subject: str, tol: float) -> None:
    """One warning for all of `total` solves that stopped short, which describes the worst."""
    if not failures:
        return
    gap, status, method = max(failures)
    kind = PARTLY_SEPARATED if status.startswith(PARTLY_SEPARATED) else status
    where = "" if total == 1 else f" in {len(failures)} of {total} solves"
    reached = f"The duality gap is {gap:.1e} of the objective, against tol={tol:g}"
    if kind == PARTLY_SEPARATED and gap <= tol:
        reached = "The objective is within tol of a limit that it never reaches"
    elif np.isnan(gap):
        reached = "No bound on the optimum was found"
    elif gap == np.inf:
        reached = "No point that meets every constraint was reached"
    warn_unconverged(
        f"{subject} did not converge{where}: {status} (solver {method!r}). {reached}; the best "
        f"point is returned. {ADVICE.get(kind, '')}"
    )

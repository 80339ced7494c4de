"""A second look at a gap that forgave round-off, for solves that never factored their support.

Such a gap assumes that no direction is flatter than a Gram matrix can resolve. Where one is, a
slope at round-off can hide a real fall in the objective, and only QR finds it.
"""

import numpy as np

from proxcy._datafits.base import Datafit
from proxcy._numerics.constants import ILL_CONDITIONED
from proxcy._quadratic.dense import DenseModel
from proxcy._quadratic.dense_qr import solve_by_qr
from proxcy._solvers.driver import Solution
from proxcy._solvers.newton_model import can_use_qr
from proxcy._terms.terms import Terms
from proxcy._typing import Array


def better_point(fit: Datafit, terms: Terms, found: Solution, tol: float) -> Array | None:
    """A point on the same face that refutes the gap of `found`, if QR finds one."""
    face = terms.face(found.coef)
    columns = np.flatnonzero((face.lower < face.upper) | (found.coef != 0))
    if not (fit.local and len(columns)):
        return None
    sub, face, x = fit.take(columns), face.take(columns), found.coef[columns]
    if not can_use_qr(sub, face):
        return None
    point, free = sub.evaluate(x), np.flatnonzero(face.lower < face.upper)
    if len(free) <= fit.n_samples:
        hessian = sub.hessian(point)[np.ix_(free, free)] + np.diag(face.l2[free])
        if len(free) == 0 or DenseModel(hessian).whole_condition() <= ILL_CONDITIONED:
            return None
    z = solve_by_qr(*sub.square_root(point), face, x, found.multipliers).x
    moved, proof = sub.evaluate(z, point), found.certificate
    blur = sub.round_off(z, moved)
    fall = proof.objective - moved.value - face.value(z) - blur
    if not (face.admits(z) and fall > max(proof.gap, max(tol, 1e-12) * proof.objective)):
        return None
    better = found.coef.copy()
    better[columns] = z
    return better

"""The check by QR of a gap that forgave round-off.

Such a gap assumes that no direction is flatter than a Gram matrix can resolve. Where one is, a
gradient at round-off can hide a real fall in the objective, and only QR finds it. Proximal Newton
takes the QR step as one of its rounds; for other solves `better_point` does.
"""

import numpy as np

from proxcy._certificates.gap import Certificate
from proxcy._datafits.base import Datafit
from proxcy._numerics.constants import ILL_CONDITIONED, SLACK
from proxcy._quadratic.dense import DenseModel
from proxcy._quadratic.dense_qr import solve_by_qr
from proxcy._solvers.driver import Solution
from proxcy._solvers.newton_model import fits_a_dense_factor
from proxcy._terms.constraints import Multipliers
from proxcy._terms.terms import Terms
from proxcy._typing import Array


def refutes(objective: float, proof: Certificate, tol: float) -> bool:
    """Whether a feasible point with this objective is better than `proof` allows."""
    return proof.objective - objective > max(proof.gap, max(tol, SLACK) * abs(proof.objective))


def is_well_conditioned(fit: Datafit, coef: Array, free: Array, ridge: Array) -> bool:
    """Whether a Gram matrix resolves every direction among the `free` columns."""
    if len(free) == 0:
        return True
    point, limit = fit.evaluate(coef), ILL_CONDITIONED
    if len(free) > fit.n_samples:
        # Only a ridge resolves so many. The weakest magnifies the others' round-off, and that
        # spares a matrix of them all.
        ridged, free = free[ridge[free] > 0], free[ridge[free] == 0]
        if len(free) > fit.n_samples:
            return False
        curvatures = (point.curvature or 1.0) * fit.norms[ridged] ** 2
        limit *= (ridge[ridged] / (ridge[ridged] + curvatures)).min()
        if len(free) == 0:
            return bool(limit >= 1)
    hessian = fit.take(free).hessian(point) + np.diag(ridge[free])
    return bool(DenseModel(hessian).whole_condition() <= limit)


def face_step(fit: Datafit, terms: Terms, coef: Array, multipliers: Multipliers) -> Array:
    """One Newton step with all that is at a kink or bound held there, by QR if the fit allows.

    Returns `coef` itself if the step is out of reach.
    """
    face = terms.face(coef)
    columns = np.flatnonzero((face.lower < face.upper) | (coef != 0))
    if len(columns) == 0 or terms.penalties:
        return coef
    sub, face, x = fit.take(columns), face.take(columns), coef[columns]
    if not fits_a_dense_factor(sub, face):
        return coef
    point, result = sub.evaluate(x), coef.copy()
    if sub.factorable:
        result[columns] = solve_by_qr(*sub.square_root(point), face, x, multipliers).x
    else:
        model = DenseModel(sub.hessian(point))
        result[columns] = model.solve(face, x, sub.gradient(point), multipliers).x
    return result


def better_point(fit: Datafit, terms: Terms, found: Solution, tol: float) -> Array | None:
    """A point on the same face that refutes the gap of `found`, if QR finds one."""
    face = terms.face(found.coef)
    free = np.flatnonzero(face.lower < face.upper)
    if not (fit.local and len(free) and fits_a_dense_factor(fit.take(free), terms)):
        return None
    if terms.penalties or is_well_conditioned(fit, found.coef, free, terms.l2):
        return None
    better = face_step(fit, terms, found.coef, found.multipliers)
    point = fit.evaluate(better)
    objective = point.value + terms.value(better) + fit.round_off(better, point)
    return better if terms.admits(better) and refutes(objective, found.certificate, tol) else None

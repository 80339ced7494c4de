"""The check by QR of a gap that forgave round-off.

Such a gap assumes that no direction is flatter than a Gram matrix can resolve. Where one is, a
gradient at round-off can hide a real fall in the objective, and only QR finds it. Proximal Newton
takes the QR step as one of its rounds; for other solves `better_point` does.
"""

import numpy as np

from proxcy._certificates.gap import Certificate
from proxcy._datafits.base import Datafit, Point
from proxcy._numerics import costs, linalg
from proxcy._numerics.conjugate_gradients import conjugate_gradients
from proxcy._numerics.constants import ILL_CONDITIONED, SLACK
from proxcy._quadratic.dense import DenseModel
from proxcy._quadratic.dense_qr import solve_by_qr
from proxcy._solvers.driver import Solution
from proxcy._solvers.newton_model import fits_a_dense_factor
from proxcy._terms.constraints import Multipliers
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# Fewer iterations than this are seldom enough, and a probe's parts are resolved to this size.
FEWEST_ITERATIONS, RESOLVED = 100, 1e-4
# The most by which those samples' squared lengths may differ.
WELL_SCALED = 1e3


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
    sub = fit.take(free)
    if (estimate := _iterated_condition(sub, point, ridge[free])) is not None:
        return estimate <= limit
    hessian = sub.hessian(point)
    np.fill_diagonal(hessian, hessian.diagonal() + ridge[free])
    return bool(DenseModel(hessian).whole_condition() <= limit)


def _iterated_condition(fit: Datafit, point: Point, ridge: Array) -> float | None:
    """From conjugate gradients on the equilibrated Hessian, if they end sooner than a factor would.

    An irregular right side has a part along every eigenvector, so they end only once the flattest
    is resolved, and the solution's length shows how flat that is.
    """
    p = fit.n_features
    steps = (fit.hessian_cost() + costs.factor(p)) / (2 * fit.pass_cost() + costs.PYTHON_STEP)
    if not fit.local or steps < FEWEST_ITERATIONS or not fit.norms.all():
        return None
    root, units = fit.implicit_root(point), np.sqrt((point.curvature or 1.0) * fit.norms**2 + ridge)

    def product(v: Array) -> Array:
        return (root.transpose_times(root.times(v / units)) + ridge * v / units) / units

    probe = np.cos(np.arange(p) ** 2.0)
    image, ended = conjugate_gradients(product, probe, RESOLVED / p**0.5, most_steps=int(steps / 2))
    return float(np.linalg.norm(image)) if ended else None


def has_independent_samples(fit: Datafit, coef: Array, free: Array) -> bool:
    """Whether the `free` columns outnumber samples whose own Gram matrix is well conditioned.

    Every direction is then either clearly curved or exactly flat.
    """
    if len(free) <= fit.n_samples or not fit.norms[free].all():
        return False
    (rows,) = fit.take(free).implicit_root(fit.evaluate(coef)).row_blocks(fit.n_samples)
    rows /= fit.norms[free]
    # Centred samples add up to zero, so one is left out.
    rows = rows[1:] if getattr(fit, "fit_intercept", False) else rows
    products = linalg.product(rows, rows.T)
    if not products.diagonal().min(initial=1.0) * WELL_SCALED > products.diagonal().max(initial=0):
        return False
    return DenseModel(products).whole_condition() * WELL_SCALED <= ILL_CONDITIONED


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
    """A point on the same face that refutes the gap of `found`, if QR finds one.

    If the face turns out to be well conditioned, that is noted in `found`.
    """
    face = terms.face(found.coef)
    free = np.flatnonzero(face.lower < face.upper)
    if not (fit.local and len(free) and fits_a_dense_factor(fit.take(free), terms)):
        return None
    if terms.penalties or has_independent_samples(fit, found.coef, free):
        return None
    if is_well_conditioned(fit, found.coef, free, terms.l2):
        found.condition = ILL_CONDITIONED
        return None
    better = face_step(fit, terms, found.coef, found.multipliers)
    point = fit.evaluate(better)
    objective = point.value + terms.value(better) + fit.round_off(better, point)
    return better if terms.admits(better) and refutes(objective, found.certificate, tol) else None

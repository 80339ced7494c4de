"""Gives a converged point the structure that round-off, or a choice among many optima, hides.

Two changes are tried. Entries that miss zero or a bound by round-off are put there. And where the
optimum is not unique, the point moves to a vertex of the optimal set, so that the columns of its
free coefficients are independent. A change stands only if the new point earns its own certificate.
"""

from dataclasses import replace

import numpy as np

from proxcy._certificates.gap import certify
from proxcy._datafits.base import Datafit
from proxcy._numerics.constants import ILL_CONDITIONED
from proxcy._quadratic.dense import DenseModel
from proxcy._quadratic.dense_qr import solve_by_qr
from proxcy._quadratic.vertex import move_to_vertex, semidefinite_root
from proxcy._solvers.driver import Solution
from proxcy._solvers.newton_model import fits_a_dense_factor
from proxcy._terms.terms import Terms
from proxcy._typing import Array

# An entry this close to zero or a bound, relative to the whole point, is there but for round-off.
# That allows for a condition number of about 1e5 in the equations that fix it.
STRAY = 1e-11


def with_exact_structure(fit: Datafit, terms: Terms, found: Solution, tol: float) -> Solution:
    """`found`, or a point that is as good and has more entries exactly at zero or a bound."""
    if not found.converged or (found.certificate.strict and terms.separable and terms.l1.any()):
        return found  # thresholding has already made a lasso's zeros exact
    if _may_have_many_optima(fit, terms, found):
        found = _certified(fit, terms, found, _vertex(fit, terms, found.coef), tol)
    return _certified(fit, terms, found, _without_strays(terms, fit.norms, found.coef), tol)


def _without_strays(terms: Terms, norms: Array, coef: Array) -> Array:
    """Put entries on the zero or bound that they miss by round-off."""
    sizes = np.abs(coef)
    # Round-off reaches an entry from the others, in their own units or in those of the fit.
    scale = np.minimum(sizes.max(), sizes @ norms / norms) if norms.all() else sizes.max()
    near = STRAY * scale
    if terms.coupled:
        coef = terms.clip(np.where(sizes <= near, 0.0, coef))
    coef = np.where(coef - terms.lower <= near, terms.lower, coef)
    return np.where(terms.upper - coef <= near, terms.upper, coef)


def can_reach_a_vertex(terms: Terms) -> bool:
    """Whether a bound or a kink could stop a move that changes nothing else."""
    if terms.penalties or terms.l2.all():
        return False
    kinked = terms.coupled and terms.l1.any()
    return bool(kinked or terms.bounded)


def _may_have_many_optima(fit: Datafit, terms: Terms, found: Solution) -> bool:
    unique = found.multipliers.l2_ball > 0 or found.condition <= ILL_CONDITIONED
    return fit.quadratic and not unique and can_reach_a_vertex(terms)


def _vertex(fit: Datafit, terms: Terms, coef: Array) -> Array:
    """A point with the same fitted values, penalty and binding rows, on independent columns."""
    face = terms.face(coef)
    unseen = (fit.norms == 0) & (coef == 0)  # a constant column keeps its zero
    free = np.flatnonzero((face.lower < face.upper) & (terms.l2 == 0) & ~unseen)
    if len(free) == 0 or not fits_a_dense_factor(sub := fit.take(free), terms):
        return coef
    point = sub.evaluate(coef[free])
    if len(free) <= fit.n_samples:
        if DenseModel(sub.hessian(point)).whole_condition() <= ILL_CONDITIONED:
            return coef
    if sub.factorable:
        root = sub.square_root(point)[0]
    else:
        root = semidefinite_root(sub.hessian(point))
    return move_to_vertex(root, face, coef, free)


def _certified(fit: Datafit, terms: Terms, found: Solution, coef: Array, tol: float) -> Solution:
    """`coef`, or else the minimum on its face, if that is proved; otherwise `found`."""
    if np.array_equal(coef, found.coef):
        return found
    for attempt in (lambda: coef, lambda: _face_minimum(fit, terms, coef, found)):
        trial = attempt()
        point = fit.evaluate(trial)
        gradient = fit.gradient(point)
        proof = certify(fit, terms, trial, point, gradient, found.multipliers, tol)
        rise = proof.objective - found.certificate.objective
        if proof.converged and rise <= max(tol * abs(proof.objective), fit.round_off(trial, point)):
            return replace(
                found, coef=trial, intercept=point.intercept, gradient=gradient, certificate=proof
            )
    return found


def _face_minimum(fit: Datafit, terms: Terms, coef: Array, found: Solution) -> Array:
    """One Newton step with every entry that is at zero or a bound held there."""
    columns = np.flatnonzero(coef)
    if len(columns) == 0 or terms.penalties:
        return coef
    sub, face, x = fit.take(columns), terms.face(coef).take(columns), coef[columns]
    if not fits_a_dense_factor(sub, face):
        return coef
    point, result = sub.evaluate(x), coef.copy()
    if sub.factorable:
        result[columns] = solve_by_qr(*sub.square_root(point), face, x, found.multipliers).x
    else:
        model = DenseModel(sub.hessian(point))
        result[columns] = model.solve(face, x, sub.gradient(point), found.multipliers).x
    return result

"""Gives a converged point the structure that round-off, or a choice among many optima, hides.

Two changes are tried. Entries that miss zero or a bound by round-off are put there. And where the
optimum is not unique, the point moves to a vertex of the optimal set, so that the columns of its
free coefficients are independent. A change stands only if the new point earns its own certificate.
"""

from dataclasses import replace

import numpy as np

from proxcy._certificates.gap import allowed_gap, certify
from proxcy._datafits.base import Datafit
from proxcy._numerics.constants import ILL_CONDITIONED
from proxcy._quadratic.vertex import move_to_vertex, semidefinite_root
from proxcy._solvers.driver import Solution
from proxcy._solvers.newton_model import fits_a_dense_factor
from proxcy._solvers.qr_check import face_step, is_well_conditioned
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
    if terms.rows is not None and (len(terms.l1) + len(terms.rows)) ** 3 > found.work:
        return False  # the dense search for a vertex would dwarf a sparse solve
    return fit.quadratic and not unique and can_reach_a_vertex(terms)


def _vertex(fit: Datafit, terms: Terms, coef: Array) -> Array:
    """A point with the same fitted values, penalty and binding rows, on independent columns."""
    face = terms.face(coef)
    unseen = (fit.norms == 0) & (coef == 0)  # a constant column keeps its zero
    free = np.flatnonzero((face.lower < face.upper) & (terms.l2 == 0) & ~unseen)
    if len(free) == 0 or not fits_a_dense_factor(sub := fit.take(free), terms):
        return coef
    if is_well_conditioned(fit, coef, free, terms.l2):
        return coef
    point = sub.evaluate(coef[free])
    if sub.factorable:
        root = sub.square_root(point)[0]
    else:
        root = semidefinite_root(sub.hessian(point))
    return move_to_vertex(root, face, coef, free)


def _certified(fit: Datafit, terms: Terms, found: Solution, coef: Array, tol: float) -> Solution:
    """`coef`, or else the minimum with its zeros held, if that is proved; otherwise `found`."""
    if np.array_equal(coef, found.coef):
        return found
    if (proved := _proved(fit, terms, found, coef, tol)) is not None:
        return proved
    held = replace(
        terms, lower=np.where(coef, terms.lower, 0), upper=np.where(coef, terms.upper, 0)
    )
    return _proved(fit, terms, found, face_step(fit, held, coef, found.multipliers), tol) or found


def _proved(
    fit: Datafit, terms: Terms, found: Solution, coef: Array, tol: float
) -> Solution | None:
    point = fit.evaluate(coef)
    gradient = fit.gradient(point)
    proof = certify(fit, terms, coef, point, gradient, found.multipliers, tol)
    rise = proof.objective - found.certificate.objective
    if not (
        proof.converged and rise <= allowed_gap(proof.objective, fit.round_off(coef, point), tol)
    ):
        return None
    return replace(
        found, coef=coef, intercept=point.intercept, gradient=gradient, certificate=proof
    )

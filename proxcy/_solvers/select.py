"""The table behind ``solver="auto"``, and the one door to the solvers for a regression problem."""

from proxcy._metrics.terms import Multipliers, Terms
from proxcy._problems.datafit import Datafit
from proxcy._solvers import proximal_newton
from proxcy._solvers.driver import Options, Solution
from proxcy._threads import single_blas
from proxcy._typing import Array

METHODS = {proximal_newton.METHOD: proximal_newton.solve}


def choose(fit: Datafit, terms: Terms, method: str) -> str:
    """The method that will run."""
    return proximal_newton.METHOD if method == "auto" else method


def solve(
    fit: Datafit,
    terms: Terms,
    options: Options,
    coef: Array | None = None,
    multipliers: Multipliers | None = None,
) -> Solution:
    """Minimise ``fit + terms`` from a warm start, if one is given. The caller does the warning."""
    with single_blas:
        return METHODS[choose(fit, terms, options.method)](fit, terms, options, coef, multipliers)

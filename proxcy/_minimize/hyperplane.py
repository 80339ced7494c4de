"""Proves that no x has ``f(x)`` and ``g(A x)`` both finite, from a hyperplane between the domains.

A very short prox is the projection onto a domain, and what it removes is a normal to that domain.
Let n be a normal to g's domain at z, and m one to f's at u. Every feasible x then has

    (A' n + m)' x <= n' z + m' u.

If the left side's vector is zero to round-off and the right side is negative, there is no such x.
An iteration proposes n. Only that arithmetic is ground for an `InfeasibleError`.
"""

from typing import Any

import numpy as np

from proxcy._errors import InfeasibleError
from proxcy._kernels.first_order_oracles import Prox, SmoothOracle
from proxcy._kernels.gradient_loop import GradientLoop
from proxcy._minimize.problem import Summand
from proxcy._numerics.constants import NOISE, SLACK
from proxcy._numerics.programs.farkas import CANCELLED
from proxcy._typing import Array
from proxcy.functions._base import norm, vector

# A prox with this step is a projection, whatever the function's weight.
PROJECTING = 1e-100
# How far to push from x against the normal, relative to the size of x. A long push finds the far
# side of a bounded domain, and a short one loses fewer digits.
PUSHES = (1.0, 1e4, 1e8, 1e12)
# The root mean square of this many products with random signs measures the terms in A' n.
PROBES = 4


def _projection(term: Summand, x: Array) -> Array:
    """Onto the domain; or onto all of space, which contains it, if the term is smooth."""
    return x if term.smooth else term.prox(x, PROJECTING)


def raise_if_apart(f: Summand, g: Summand, A: Any, x: Array, iterations: int) -> None:
    """Look for the hyperplane where the domains are nearest, from x. Returning proves nothing."""

    def normal_at(x: Array) -> tuple[Array, Array]:
        image = x if A is None else vector(A @ x)
        z = _projection(g, image)
        return image - z, z

    def adjoint(normal: Array) -> Array:
        return normal if A is None else vector(A.T @ normal)

    def half_squared_distance(x: Array) -> tuple[float, Array]:
        normal = normal_at(x)[0]
        return float(normal @ normal) / 2, adjoint(normal)

    x = _projection(f, x)
    normal = normal_at(x)[0]
    if adjoint(normal).any():
        step = (norm(normal) / norm(adjoint(normal))) ** 2
        onto_f = Prox(len(x), lambda v, _: _projection(f, v))
        smooth = SmoothOracle(len(x), half_squared_distance)
        loop = GradientLoop(smooth, onto_f, x, np.ones(len(x)), step)
        loop.run(iterations)
        x = loop.x
    normal, z = normal_at(x)
    if not norm(normal) > np.sqrt(SLACK) * norm(z):
        return  # the normal is a difference, and too many of its digits are round-off
    if A is None:
        magnitudes = np.full(len(x), norm(normal))
    else:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(z)))
        magnitudes = np.sqrt(np.mean([adjoint(row * normal) ** 2 for row in signs], axis=0))
    if any(_separates(f, x, adjoint(normal), magnitudes, normal, z, push) for push in PUSHES):
        first, second = sorted([f.name, g.name])
        raise InfeasibleError(
            f"No x makes both {first} and {second} finite: their domains are about "
            f"{norm(normal):.3g} apart. Loosen one of the constraints.",
            (first, second),
        )


def _separates(
    f: Summand, x: Array, mapped: Array, magnitudes: Array, normal: Array, z: Array, push: float
) -> bool:
    """The inequality above, where `mapped` is A' n and `magnitudes` are the terms summed in it."""
    step = push * (norm(x) or 1.0) / (norm(magnitudes) or 1.0)
    pushed = x - step * mapped
    u = _projection(f, pushed)
    opposite = (pushed - u) / step
    if not (np.abs(mapped + opposite) <= CANCELLED * magnitudes).all():
        return False
    margin = -(normal @ z + opposite @ u)
    # Both projections carry the round-off of their arguments, and what did not cancel acts on u.
    round_off = SLACK * norm(normal) * (norm(z) + norm(normal))
    round_off += CANCELLED * (magnitudes @ np.abs(u)) + NOISE * norm(opposite) * norm(pushed)
    return bool(margin > max(round_off, normal @ normal / 2))

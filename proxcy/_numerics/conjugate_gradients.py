"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import numpy as np

from proxcy._numerics.threads import check_cancelled
from proxcy._typing import Array

Product = Callable[[Array], Array]

# Enough for a step of an outer method, which corrects what is left.
MOST_STEPS = 500


def conjugate_gradients(
    product: Product,
    right: Array,
    tol: float,
    precondition: Product = np.copy,
    most_steps: int = MOST_STEPS,
) -> tuple[Array, bool]:
    """The solution, and whether it met the relative residual `tol`.

    It stops short at the first direction with no curvature.
    """
    x, residual, direction = np.zeros(len(right)), right.copy(), precondition(right)
    energy = residual @ direction
    goal = tol**2 * energy
    for _ in range(most_steps):
        check_cancelled()
        if not energy > goal:
            break
        image = product(direction)
        if not (curvature := direction @ image) > 0:
            break
        x += energy / curvature * direction
        residual -= energy / curvature * image
        smoothed = precondition(residual)
        energy, before = residual @ smoothed, energy
        direction = smoothed + energy / before * direction
    return x, bool(energy <= goal)

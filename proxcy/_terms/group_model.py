"""Minimises a dense quadratic plus group norms plus a separable term.

Block descent decides which groups are zero. On the others the norms are smooth, so Newton steps
finish, each one a separable problem.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from proxcy._kernels import group_descent, optimality
from proxcy._numerics.constants import EPS, TINY
from proxcy._terms.penalty import SeparableSolver
from proxcy._terms.terms import Terms
from proxcy._typing import Array

if TYPE_CHECKING:
    from proxcy._terms.groups import Groups

MOST_ROUNDS = 200
# Rounds in a row whose Newton step gains only round-off, after which the solve gives up.
PATIENCE = 3
# A round has this many sweeps, and one more for so many non-zeros: the time of its Newton step.
SWEEPS, NONZEROS_PER_SWEEP = 5, 20
# Past this size, a group's top eigenvalue is bounded by its largest row sum and not computed.
LARGEST_DECOMPOSED = 200
# The line search tries the first few lengths at which a group reaches zero, and then halves.
ARRIVALS, HALVINGS = 3, 30


def solve_group_model(
    hessian: Array,
    terms: Terms,
    groups: "Groups",
    x: Array,
    gradient: Array,
    accuracy: float,
    magnitude: float,
    solve_separable: SeparableSolver,
) -> tuple[Array, bool]:
    """As `Penalty.solve_model`. Every scale in `groups` is positive."""
    hessian = np.ascontiguousarray(hessian)
    members = np.argsort(groups.labels, kind="stable")
    starts = np.searchsorted(groups.labels[members], np.arange(len(groups.weights) + 1))
    lipschitz = _largest_curvatures(hessian, terms.l2, groups, members, starts)
    layout = members, starts, groups.weights, groups.scale, lipschitz
    norms = np.sqrt(np.maximum(hessian.diagonal(), 0))
    noise = 4 * EPS * magnitude * norms + (accuracy + 4 * EPS) * terms.l1
    w, gradient = x.copy(), gradient.copy()
    idle = 0
    for _ in range(MOST_ROUNDS):
        sweeps = SWEEPS + int(np.count_nonzero(w)) // NONZEROS_PER_SWEEP
        group_descent.sweep(hessian, *terms.arrays, *layout, w, gradient, sweeps)
        if _is_optimal(terms, groups, w, gradient, noise, accuracy + 8 * EPS):
            return w, True
        fall = _newton_step(hessian, terms, groups, w, gradient, solve_separable)
        idle = idle + 1 if fall <= (EPS * magnitude) ** 2 else 0
        if idle == PATIENCE:
            break
    return w, False


def _largest_curvatures(
    hessian: Array, l2: Array, groups: "Groups", members: Array, starts: Array
) -> Array:
    """The top eigenvalue of each penalised group's scaled block; equal sizes go together."""
    sizes, largest = np.diff(starts) * (groups.weights > 0), np.zeros(len(groups.weights))
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        index = members[starts[chosen, None] + np.arange(size)]
        scale = groups.scale[index]
        stack = hessian[index[:, :, None], index[:, None, :]] + l2[index][:, None] * np.eye(size)
        stack /= scale[:, :, None] * scale[:, None, :]
        if size > LARGEST_DECOMPOSED:
            largest[chosen] = np.abs(stack).sum(axis=2).max(axis=1)
        else:
            largest[chosen] = np.linalg.eigvalsh(stack)[:, -1]
    return largest


def _norm_gradient(groups: "Groups", w: Array) -> tuple[Array, Array]:
    """Each variable's group norm, and the penalty's gradient where that is not zero."""
    norms = groups.norms(w)[groups.labels]
    own = groups.weights[groups.labels] * groups.scale**2 * w
    return norms, np.divide(own, norms, out=np.zeros(len(w)), where=norms > 0)


def _is_optimal(
    terms: Terms, groups: "Groups", w: Array, gradient: Array, noise: Array, accuracy: float
) -> bool:
    norms, own = _norm_gradient(groups, w)
    resting = groups.covered & (norms == 0)
    excess = np.maximum(np.abs(gradient - terms.balanced(gradient)) - noise, 0) * resting
    if (groups.dual_norms(excess) > groups.weights * (1 + accuracy)).any():
        return False
    share = groups.weights[groups.labels] / np.sqrt(np.bincount(groups.labels)[groups.labels])
    allowed = (noise + accuracy * share * groups.scale) * ~resting
    return optimality.steepest(w, gradient + own, *terms.arrays, allowed) <= 1


def _newton_step(
    hessian: Array,
    terms: Terms,
    groups: "Groups",
    w: Array,
    gradient: Array,
    solve_separable: SeparableSolver,
) -> float:
    """Update `w` and `gradient` on the groups that are not zero. Returns the objective's fall."""
    norms, own = _norm_gradient(groups, w)
    active = np.flatnonzero((norms > 0) | ~groups.covered)
    if len(active) == 0:
        return 0.0
    labels, x, norms, own = groups.labels[active], w[active], norms[active], own[active]
    groups = replace(groups, labels=labels, scale=groups.scale[active])
    local = Terms(*(array[active] for array in terms.arrays))
    block, lengths = hessian[np.ix_(active, active)], groups.norms(x)
    stiffness = np.divide(groups.weights[labels], norms, out=0 * norms, where=norms > 0)
    radial = np.sqrt(stiffness) * groups.scale**2 * x / np.where(norms > 0, norms, 1)
    model = block - (labels[:, None] == labels) * np.outer(radial, radial)
    model[np.diag_indices(len(x))] += stiffness * groups.scale**2
    step = solve_separable(model, local, x, gradient[active] + own) - x

    def fall(move: Array) -> float:
        """Each part is a difference taken before it is summed, so small moves are resolved."""
        squares = np.bincount(labels, groups.scale**2 * move * (2 * x + move), len(lengths))
        growth = squares / np.maximum(lengths + groups.norms(x + move), TINY)
        kept = x * (x + move) > 0
        l1 = np.where(kept, np.sign(x) * move, np.abs(x + move) - np.abs(x))
        smooth = gradient[active] + block @ move / 2 + local.l2 * (x + move / 2)
        return -float(move @ smooth + local.l1 @ l1 + groups.weights @ growth)

    # A group whose step passes the origin is tried at zero, where the model cannot take it.
    inward = -np.bincount(labels, groups.scale**2 * x * step, len(lengths))
    passing = (inward > lengths**2) & (groups.weights > 0)
    arrivals = np.divide(lengths**2, inward, out=np.full(len(lengths), np.inf), where=passing)
    shares = [*np.unique(arrivals[passing])[:ARRIVALS], *0.5 ** np.arange(HALVINGS)]
    best, most = None, 0.0
    for k, share in enumerate(shares):
        move = np.where(arrivals[labels] <= share, -x, share * step)
        if (gain := fall(move)) > most:
            best, most = move, gain
        elif best is not None and k > len(shares) - HALVINGS:
            break
    if best is not None:
        w[active] = local.clip(x + best)
        gradient += best @ hessian[active]
    return most

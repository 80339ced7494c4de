"""The scaled prox of group norms plus a separable term, in a dense metric.

Block descent decides which groups are zero. On the others the norms are smooth, so Newton steps
finish, each one a separable problem for `DenseModel`.
"""

import numpy as np

from proxcy._kernels import group_descent, optimality
from proxcy._numerics.constants import EPS
from proxcy._quadratic.dense import DenseModel, Minimum
from proxcy._terms.terms import Groups, Multipliers, Terms
from proxcy._typing import Array

MOST_ROUNDS = 200


def solve_grouped(
    hessian: Array, terms: Terms, x: Array, gradient: Array, accuracy: float, magnitude: float
) -> Minimum:
    """As `DenseModel.solve`, for terms with groups and no rows or balls."""
    assert terms.groups is not None and not terms.coupled
    hessian, groups = np.ascontiguousarray(hessian), _with_free_group(terms.groups)
    members = np.argsort(groups.labels, kind="stable")
    starts = np.searchsorted(groups.labels[members], np.arange(len(groups.weights) + 1))
    lipschitz = _largest_curvatures(hessian, terms.l2, groups, members, starts)
    layout = members, starts, groups.weights, groups.scale, lipschitz
    norms = np.sqrt(np.maximum(hessian.diagonal(), 0))
    noise = 4 * EPS * magnitude * norms + (accuracy + 4 * EPS) * terms.l1
    w, slopes, idle = x.copy(), gradient.copy(), 0
    for _ in range(MOST_ROUNDS):
        # About as long as the Newton step that may follow.
        group_descent.sweep(
            hessian, *terms.arrays, *layout, w, slopes, 5 + len(w.nonzero()[0]) // 20
        )
        if _is_optimal(terms, groups, w, slopes, noise, accuracy + 8 * EPS):
            return Minimum(w, Multipliers(), True)
        fall = _newton_step(hessian, terms, groups, w, slopes, magnitude)
        idle = idle + 1 if fall <= (EPS * magnitude) ** 2 else 0
        if idle == 3:
            break
    return Minimum(w, Multipliers(), False)


def _with_free_group(groups: Groups) -> Groups:
    """Move the variables that no norm acts on to one last group of weight zero."""
    covered = groups.covered
    return Groups(
        np.where(covered, groups.labels, len(groups.weights)),
        np.append(groups.weights, 0.0),
        np.where(covered, groups.scale, 1.0),
    )


def _largest_curvatures(
    hessian: Array, l2: Array, groups: Groups, members: Array, starts: Array
) -> Array:
    """The top eigenvalue of each penalised group's scaled block; equal sizes go together."""
    sizes, largest = np.diff(starts) * (groups.weights > 0), np.zeros(len(groups.weights))
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        index = members[starts[chosen, None] + np.arange(size)]
        scale = groups.scale[index]
        stack = hessian[index[:, :, None], index[:, None, :]] + l2[index][:, None] * np.eye(size)
        stack /= scale[:, :, None] * scale[:, None, :]
        if size > 200:
            largest[chosen] = np.abs(stack).sum(axis=2).max(axis=1)
        else:
            largest[chosen] = np.linalg.eigvalsh(stack)[:, -1]
    return largest


def _norm_slopes(groups: Groups, w: Array) -> tuple[Array, Array]:
    """Each variable's group norm, and the penalty's gradient where that is not zero."""
    norms = groups.norms(w)[groups.labels]
    pull = groups.weights[groups.labels] * groups.scale**2 * w
    return norms, np.divide(pull, norms, out=np.zeros(len(w)), where=norms > 0)


def _is_optimal(
    terms: Terms, groups: Groups, w: Array, slopes: Array, noise: Array, accuracy: float
) -> bool:
    norms, pull = _norm_slopes(groups, w)
    resting = groups.covered & (norms == 0)
    excess = np.maximum(np.abs(slopes - terms.balanced(slopes)) - noise, 0) * resting
    if (groups.dual_norms(excess) > groups.weights * (1 + accuracy)).any():
        return False
    share = groups.weights[groups.labels] / np.sqrt(np.bincount(groups.labels)[groups.labels])
    allowed = (noise + accuracy * share * groups.scale) * ~resting
    return optimality.steepest(w, slopes + pull, *terms.arrays, allowed) <= 1


def _newton_step(
    hessian: Array, terms: Terms, groups: Groups, w: Array, slopes: Array, magnitude: float
) -> float:
    """Update `w` and `slopes` on the groups that are not zero. Returns the objective's fall."""
    norms, pull = _norm_slopes(groups, w)
    active = np.flatnonzero((norms > 0) | ~groups.covered)
    if len(active) == 0:
        return 0.0
    labels, x, norms, pull = groups.labels[active], w[active], norms[active], pull[active]
    groups = Groups(labels, groups.weights, groups.scale[active])
    local = Terms(*(array[active] for array in terms.arrays))
    block, lengths = hessian[np.ix_(active, active)], groups.norms(x)
    stiffness = np.divide(groups.weights[labels], norms, out=0 * norms, where=norms > 0)
    radial = np.sqrt(stiffness) * groups.scale**2 * x / np.where(norms > 0, norms, 1)
    model = block - (labels[:, None] == labels) * np.outer(radial, radial)
    model[np.diag_indices(len(x))] += stiffness * groups.scale**2
    step = DenseModel(model).solve(local, x, slopes[active] + pull, magnitude=magnitude).x - x

    def fall(move: Array) -> float:
        """Each part is a difference taken before it is summed, so small moves are resolved."""
        squares = np.bincount(labels, groups.scale**2 * move * (2 * x + move), len(lengths))
        growth = squares / np.maximum(lengths + groups.norms(x + move), 1e-300)
        kept = x * (x + move) > 0
        l1 = np.where(kept, np.sign(x) * move, np.abs(x + move) - np.abs(x))
        smooth = slopes[active] + block @ move / 2 + local.l2 * (x + move / 2)
        return -float(move @ smooth + local.l1 @ l1 + groups.weights @ growth)

    # A group whose step passes the origin is tried at zero, where the model cannot take it.
    inward = -np.bincount(labels, groups.scale**2 * x * step, len(lengths))
    passing = (inward > lengths**2) & (groups.weights > 0)
    arrivals = np.divide(lengths**2, inward, out=np.full(len(lengths), np.inf), where=passing)
    shares = [*np.unique(arrivals[passing])[:3], *0.5 ** np.arange(30)]
    best, most = None, 0.0
    for k, share in enumerate(shares):
        move = np.where(arrivals[labels] <= share, -x, share * step)
        if (gain := fall(move)) > most:
            best, most = move, gain
        elif best is not None and k > len(shares) - 30:
            break
    if best is not None:
        w[active] = local.clip(x + best)
        slopes += best @ hessian[active]
    return most

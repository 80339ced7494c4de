"""Recognises a regression problem among general ones, for its faster solvers and their proof."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxcy import _checks, functions
from proxcy._designs import make_design
from proxcy._losses import LogisticLoss
from proxcy._metrics.structure import structure_of
from proxcy._metrics.terms import Groups, Rows, Terms
from proxcy._problems.datafit import Datafit
from proxcy._problems.glm import GLMFit
from proxcy._problems.least_squares import LeastSquaresFit
from proxcy._solvers import select
from proxcy._solvers.driver import Options, Record
from proxcy._solvers.general.problem import Term
from proxcy._solvers.general.result import Result, result_of
from proxcy._typing import Array
from proxcy.functions._sum import Parts

# A sparse A whose rows span no more columns than this has a banded Hessian.
NARROW = 64


class _Block(NamedTuple):
    name: str
    matrix: Any
    lower: Any = -np.inf
    upper: Any = np.inf
    l1: Any = 0.0


def _blocks(scale: float, h: Any, p: int) -> list[_Block] | None:
    """A polyhedral function as rows."""
    from scipy.sparse import eye_array

    kind = type(h)
    if kind in (functions.Monotone, functions.TotalVariation):
        steps = eye_array(p, format="csr")[1:] - eye_array(p, format="csr")[:-1]
        if kind is functions.TotalVariation:
            return [_Block("weight", steps, l1=scale * h.weight)] if h.weight < np.inf else None
        return [_Block("monotone", steps if h.increasing else -steps, lower=0.0)]
    if kind is functions.HalfSpace:
        return [_Block("a", h.a.reshape(1, -1), upper=h.b)]
    if kind is functions.Affine:
        return [_Block("A", h.A, h.b, h.b)]
    if kind is functions.Polyhedron:
        blocks = [_Block("A_eq", h.A_eq, h.b_eq, h.b_eq), _Block("A_ub", h.A_ub, upper=h.b_ub)]
        return [block for block in blocks if block.matrix is not None]
    return None


def _rows(blocks: list[_Block]) -> Rows | None:
    from scipy.sparse import csr_array, vstack

    blocks = [block for block in blocks if block.matrix.shape[0]]
    if not blocks:
        return None
    matrices = [block.matrix for block in blocks]
    if any(map(_checks.is_sparse, matrices)):
        matrix = csr_array(vstack([*map(csr_array, matrices)], format="csr"))
    else:
        matrix = np.vstack(matrices)
    columns = [[np.full(b.matrix.shape[0], value, float) for value in b[2:]] for b in blocks]
    lower, upper, l1 = map(np.concatenate, zip(*columns))
    return Rows(matrix, lower, upper, l1, tuple((b.name, b.matrix.shape[0]) for b in blocks))


def terms_of(h: Term, A: Any = None) -> Terms | None:
    """``h(A x)`` as terms, or None if it has no such form."""
    found, p = structure_of(h.function, h.shape), h.size
    l1, l2, lower, upper = (np.full(p, value, float) for value in found.separable.values())
    if A is not None:
        if _checks.is_operator(A) or found.others or found.constraint or l2.any():
            return None
        zeros = np.zeros(A.shape[1])
        rows = _rows([_Block("A", A, lower, upper, l1)])
        return Terms(zeros, zeros, zeros - np.inf, zeros + np.inf, rows=rows)
    blocks: list[_Block] = []
    extras: dict[str, Any] = {}
    if found.constraint == "total":
        blocks.append(_Block("total", np.ones((1, p)), found.level, found.level))
    elif found.constraint:
        extras[found.constraint] = found.level
    for scale, other in found.others:
        if type(other) in (functions.GroupL2, functions.L2) and len(found.others) == 1:
            labels, weights = np.zeros(p, np.intp), np.array([other.weight])
            if type(other) is functions.GroupL2:
                labels, weights = other._partition(p)
            if not np.isfinite(weights).all():
                return None
            kept, labels = np.unique(labels, return_inverse=True)
            extras["groups"] = Groups(labels, scale * weights[kept], np.ones(p))
            continue
        if (more := _blocks(scale, other, p)) is None:
            return None
        blocks += more
        if type(other) is functions.Polyhedron:
            lower, upper = np.maximum(lower, other.lower), np.minimum(upper, other.upper)
    return Terms(l1, l2, lower, upper, rows=_rows(blocks), **extras)


def _is_banded(A: Any) -> bool:
    if isinstance(A, np.ndarray) or A.shape[1] <= 4 * NARROW:
        return False
    filled = np.flatnonzero(np.diff(A.indptr))
    spans = A.indices[A.indptr[filled + 1] - 1] - A.indices[A.indptr[filled]]
    return bool(spans.max(initial=0) <= NARROW)


def solve(g: Term, h: Term, A: Any, x: Array | None, options: Options) -> Result | None:
    """Minimise ``g(x) + h(A x)`` if g is a loss on a matrix and the method takes h; else None."""
    parts = Parts([g.function])
    if len(parts.others) != 1 or parts.shrinks or parts.bounded or parts.total is not None:
        return None
    scale, loss = parts.others[0]
    if type(loss) not in (functions.LeastSquares, functions.Logistic):
        return None
    if _checks.is_operator(loss.A) or 0 in loss.A.shape or (terms := terms_of(h, A)) is None:
        return None
    if options.method != "auto" and not select.METHODS[options.method].takes(terms):
        return None
    if options.method in ("auto", "proximal_newton") and _is_banded(loss.A):
        if not structure_of(h.function, h.shape).others:
            return None
    fit: Datafit
    if type(loss) is functions.LeastSquares:
        fit = LeastSquaresFit(make_design(loss.A), np.array(loss.b), None, False)
    else:
        fit = GLMFit(make_design(loss.A), LogisticLoss((loss.y > 0) * 1.0), None, False)
    unit = scale * fit.n_samples  # The fits are means.
    terms = replace(terms, l2=terms.l2 + np.broadcast_to(parts.ridge, g.shape).reshape(-1))
    terms = terms.scaled(1 / unit)
    found = select.solve(fit, terms, options, x)

    coef, proof = found.coef + 0.0, found.certificate
    if A is None and proof.gap < np.inf and h(coef) == np.inf:
        coef = h.prox(coef, 1e-100)  # a set such as Monotone allows no round-off
    objective = g(coef) + h(coef if A is None else A @ coef)
    # The terms leave out constants, and allow a constraint its round-off.
    offset = objective - unit * proof.objective if objective < np.inf else 0.0
    size = fit.evaluate(coef).magnitude or 1.0
    history = [
        Record(count, unit * value + offset, unit * gap, residual / size)
        for count, value, gap, residual in found.history
    ]
    same = [new for old, new in zip(found.history, history) if old.objective == proof.objective]
    best = (same or history)[-1]._replace(
        objective=unit * proof.objective + offset, gap=unit * proof.gap
    )
    return result_of(coef.reshape(g.shape), best, found.method, found.status, history)

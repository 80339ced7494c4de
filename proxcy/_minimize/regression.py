"""Recognises a regression problem among general ones, for its faster solvers and their proof."""

from typing import Any, NamedTuple

import numpy as np

from proxcy import _checks, functions
from proxcy._certificates.feasibility import raise_if_infeasible, without_round_off
from proxcy._datafits.base import Datafit
from proxcy._datafits.glm import GLMFit
from proxcy._datafits.least_squares import LeastSquaresFit
from proxcy._datafits.losses import LogisticLoss
from proxcy._datafits.quadratic import QuadraticFit
from proxcy._designs import make_design
from proxcy._errors import InfeasibleError
from proxcy._minimize.problem import Term
from proxcy._minimize.result import Result, result_of
from proxcy._quadratic.structure import structure_of
from proxcy._solvers import select
from proxcy._solvers.driver import Options, Record
from proxcy._terms.prox import has_prox, sum_entry
from proxcy._terms.terms import Groups, LinearConstraints, Terms
from proxcy._typing import Array
from proxcy.functions._sum import _expand

# A sparse A whose rows span no more columns than this has a banded Hessian.
NARROW = 64
# Beyond this many variables "auto" forms no dense Hessian.
DENSE_NEWTON = 2000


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


def _rows(blocks: list[_Block]) -> LinearConstraints | None:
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
    return LinearConstraints(
        matrix, lower, upper, l1, tuple((b.name, b.matrix.shape[0]) for b in blocks)
    )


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


def combined(first: Terms, second: Terms) -> Terms | None:
    """The sum of two sets of terms, or None if both have groups."""
    if first.groups is not None and second.groups is not None:
        return None
    blocks = [
        _Block(name, *(part[start : start + count] for part in arrays))
        for rows in (first.rows, second.rows)
        if rows is not None
        for arrays in [(rows.matrix, rows.lower, rows.upper, rows.l1)]
        for (name, count), start in zip(rows.sources, np.cumsum([0, *(n for _, n in rows.sources)]))
    ]
    return Terms(
        first.l1 + second.l1,
        first.l2 + second.l2,
        *_checks.uncrossed(
            np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
        ),
        rows=_rows(blocks),
        l1_radius=min(first.l1_radius, second.l1_radius),
        l2_radius=min(first.l2_radius, second.l2_radius),
        groups=first.groups or second.groups,
    )


class _Sorted(NamedTuple):
    """A function as losses on a matrix, a linear term, and the rest, less constants."""

    losses: list[tuple[float, Any]]
    linear: Array
    rest: list[Any]


def _sort(function: Any, scale: float, shape: tuple[int, ...], into: _Sorted) -> _Sorted:
    for factor, part in _expand(function, scale):
        if type(part) is functions.AddLinear:
            into.linear[:] += factor * np.broadcast_to(part.slope, shape).reshape(-1)
            _sort(part.function, factor, shape, into)
        elif type(part) is functions.Regularize:
            into.linear[:] -= factor * part.weight * np.broadcast_to(part.center, shape).reshape(-1)
            into.rest.append(functions.SquaredL2(factor * part.weight))
            _sort(part.function, factor, shape, into)
        elif type(part) in (functions.LeastSquares, functions.Logistic, functions.Quadratic):
            into.losses.append((factor, part))
        else:
            into.rest.append(factor * part)
    return into


def stated(g: Term, h: Term, A: Any) -> tuple[_Sorted, Terms] | None:
    """``g(x) + h(A x)`` as a smooth side and terms, or None if it has no such form."""
    found = _sort(g.function, 1.0, g.shape, _Sorted([], np.zeros(g.size), []))
    if A is None:
        _sort(h.function, 1.0, g.shape, found)
    zeros = np.zeros(g.size)
    terms: Terms | None = Terms(zeros, zeros, zeros - np.inf, zeros + np.inf)
    if A is not None:
        terms = terms_of(h, A)
    for function in found.rest:
        more = terms_of(Term(function, g.shape, g.name))
        terms = None if terms is None or more is None else combined(terms, more)
    return None if terms is None else (found, terms)


def raise_if_disjoint(g: Term, h: Term, terms: Terms) -> None:
    """`raise_if_infeasible`, in the names of the two functions."""
    try:
        if (terms.lower > terms.upper).any():
            raise InfeasibleError("A lower bound is above an upper one.")
        raise_if_infeasible(without_round_off(terms, np.full(g.size, np.inf)) or terms)
    except InfeasibleError as error:
        first, second = sorted([g.name, h.name])
        message = f"No x makes both {first} and {second} finite. {error}"
        raise InfeasibleError(message, (first, second)) from None


def _datafit(found: _Sorted, terms: Terms, method: str) -> tuple[Datafit, float] | None:
    """The smooth side as a data fit and its factor, where the regression solvers are the better."""
    from scipy.sparse import csc_array

    p = len(found.linear)
    if len(found.losses) > 1:
        return None
    loss: Any
    scale, loss = found.losses[0] if found.losses else (1.0, None)
    if type(loss) in (functions.LeastSquares, functions.Logistic):
        if found.linear.any() or _checks.is_operator(loss.A) or 0 in loss.A.shape:
            return None
        in_a_band = terms.groups is None and (terms.rows is None or sum_entry(terms))
        if method in ("auto", "proximal_newton") and _is_banded(loss.A) and in_a_band:
            return None
        design, unit = make_design(loss.A), scale * loss.A.shape[0]  # The fits are means.
        if type(loss) is functions.LeastSquares:
            return LeastSquaresFit(design, np.array(loss.b), None, False), unit
        return GLMFit(design, LogisticLoss((loss.y > 0) * 1.0), None, False), unit
    # Only under general rows do two proxes fail to give exact zeros and bounds together.
    if terms.rows is None or has_prox(terms):
        return None
    if loss is None and not found.linear.any():
        return LeastSquaresFit(make_design(csc_array((1, p))), np.zeros(1), None, False), 1.0
    if p > DENSE_NEWTON:
        return None
    gram, cross = np.zeros((p, p)), -found.linear / scale
    if loss is not None:
        gram, cross = loss.P.toarray() if _checks.is_sparse(loss.P) else loss.P, cross - loss.q
    return QuadraticFit(gram, cross, -np.inf if cross.any() else 0.0), scale


def solve(g: Term, h: Term, A: Any, x: Array | None, options: Options) -> Result | None:
    """Minimise ``g(x) + h(A x)`` if the regression solvers and the method take it; else None."""
    if (problem := stated(g, h, A)) is None:
        return None
    smooth, terms = problem
    if (terms.lower > terms.upper).any():
        raise_if_disjoint(g, h, terms)
    if options.method != "auto" and not select.METHODS[options.method].takes(terms):
        return None
    if (chosen := _datafit(smooth, terms, options.method)) is None:
        return None
    fit, unit = chosen
    terms = terms.scaled(1 / unit)
    try:
        found = select.solve(fit, terms, options, x)
    except InfeasibleError:
        if not g.smooth:
            raise_if_disjoint(g, h, terms)
        raise

    coef, proof = found.coef + 0.0, found.certificate
    if A is None and proof.feasible and h(coef) == np.inf:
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

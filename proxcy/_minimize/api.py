"""`minimize` and `admm`: they check the arguments, choose a solver, and warn."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxcy import _checks, _labels, functions
from proxcy._errors import warn_unconverged
from proxcy._minimize import gradient, newton, regression, splitting
from proxcy._minimize.gradient_check import WRONG_GRADIENT
from proxcy._minimize.problem import Composite, Term, leaves
from proxcy._minimize.regression import DENSE_NEWTON
from proxcy._minimize.result import Result
from proxcy._minimize.shapes import shape_of
from proxcy._quadratic.metric import Banded, Diagonal, as_metric
from proxcy._quadratic.structure import structure_of
from proxcy._solvers import driver
from proxcy._solvers.driver import Options
from proxcy._typing import Array
from proxcy.functions._base import Function, check_function, check_shape

Callback = Callable[[Array], object]

OPTIONS = {
    "proximal_gradient": ("step", "accelerated", "restart"),
    "proximal_newton": ("metric",),
    "admm": ("rho", "relaxation"),
    "proximal_point": ("step",),
}
ADVICE = {
    driver.LIMIT: "Raise max_iter or tol, rescale the variables or try another method, and check "
    "that a minimum exists.",
    driver.STALLED: "Raise tol or rescale the variables, and check that the functions are convex, "
    "their gradients right, and a fixed step short enough.",
    driver.SEPARATED: "Add a penalty.",
    WRONG_GRADIENT: "Look for a missing factor, sign or term in the gradient, for instance with "
    "scipy.optimize.check_grad.",
    driver.TOO_FLAT: 'Use method="proximal_newton", or add a penalty.',
    driver.UNBOUNDED: "Add a penalty or a constraint, or shorten a fixed step.",
}


def minimize(
    g: Function | None,
    h: Function | None = None,
    x0: ArrayLike | None = None,
    *,
    method: str = "auto",
    tol: float = 1e-6,
    max_iter: int | None = None,
    callback: Callback | None = None,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Minimise ``g(x) + h(x)``, where g is smooth and h has a prox.

    Without h this is gradient descent or Newton's method, with a set for h it is projected
    gradient, and without g it is the proximal point method. `LeastSquares` or `Logistic` on a
    matrix, under a penalty or constraint that the estimators know, runs on their solvers.

    Parameters
    ----------
    g, h : Function or None
        From `proxcy.functions`, or your own subclasses. None is zero. If the `prox` of a subclass
        takes a keyword ``tol``, it is given a shrinking bound on its distance from the exact prox.
    x0 : array_like, optional
        The start, of any shape. By default zeros, if the functions fix the shape.
    method : {"auto", "proximal_gradient", "proximal_newton", "admm", "proximal_point"}
        The first two need a gradient. Proximal Newton uses a diagonal or banded Hessian as such,
        and BFGS if g has none.
    tol : float, default 1e-6
        The solve stops on a duality gap of at most ``tol * abs(objective)``, or, where no finite
        gap is known, on a relative residual of at most `tol`.
    max_iter : int, optional
        By default a limit that suits the method.
    callback : callable, optional
        Called with a copy of x after each iteration. To stop the solve it returns True or raises
        ``StopIteration``.
    verbose : bool, default False
        Print a short table of progress.
    **options
        For proximal gradient, `step` (fixed; by default found by backtracking), `accelerated` and
        `restart` (both True). For proximal Newton, `metric`: a fixed H in place of the Hessian, as
        `scaled_prox` takes it. For ADMM, `rho` and `relaxation`, as in `admm`. For the proximal
        point method, `step` (fixed; by default it grows). With any option the method runs as
        written, with no working set, preconditioning or polishing.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If it stops short, unless `callback` asked for that. The best point is returned.

    Examples
    --------
    >>> from proxcy import minimize
    >>> from proxcy.functions import L1, LeastSquares
    >>> result = minimize(LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 0.25]), L1(1.0))
    >>> result.x, result.success
    (array([2., 0.]), True)
    """
    if not isinstance(method, str) or method not in ("auto", *OPTIONS):
        names = ", ".join(map(repr, ["auto", *OPTIONS]))
        raise ValueError(f"method must be one of {names}, got {method!r}.")
    g, h = _function(g, "g"), _function(h, "h")
    x0 = _in_order(x0, g=g._entry_labels, h=h._entry_labels)
    x, shape = _start(x0, shape_of(g) or shape_of(h))
    smooth, other = _term(g, shape, "g"), _term(h, shape, "h")
    if other.smooth and not other.zero and (smooth.zero or not smooth.smooth):
        smooth, other = other, smooth
    options = _checked_options(method, options)
    settings = _settings(method, shape, tol, max_iter, callback, verbose)
    if x.size == 0:
        raise ValueError("x must have at least one entry.")

    result = None
    if not options and method != "proximal_point":
        result = regression.solve(smooth, other, None, None if x0 is None else x, settings)
    if result is None:
        with np.errstate(all="ignore"):
            if method == "auto":
                settings = replace(settings, method=_choose(smooth, other, x, options))
            result = _run(smooth, other, x, settings, options)
    return _reported(result, "minimize")


def admm(
    f: Function | None,
    g: Function | None,
    x0: ArrayLike | None = None,
    *,
    A: Any = None,
    rho: float | None = None,
    relaxation: float | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    callback: Callback | None = None,
    verbose: bool = False,
) -> Result:
    """Minimise ``f(x) + g(A @ x)`` by the alternating direction method of multipliers.

    Each function needs only a prox. Where g is a set, ``A @ x`` may lie outside it by `tol`, and
    `fun` then takes g at a point within that distance.

    Parameters
    ----------
    f, g : Function or None
        None is zero.
    x0 : array_like, optional
        The start. By default zeros, if `A` or the functions fix the shape.
    A : array_like, sparse matrix or LinearOperator, optional
        Acts on the flattened x. None is the identity.
    rho : float, optional
        A fixed penalty on ``A @ x - z``. By default it adapts to the problem.
    relaxation : float, optional
        In (0, 2); 1 is the textbook method, and the default 1.6 is usually faster.
    tol, max_iter, callback, verbose
        As in `minimize`.

    Returns
    -------
    Result

    Raises
    ------
    InfeasibleError
        If a hyperplane is found between the domains of the two terms.

    Warns
    -----
    ConvergenceWarning
        If it stops short, unless `callback` asked for that. The best point is returned.

    Examples
    --------
    The line through the origin with the least absolute deviations:

    >>> from proxcy import admm
    >>> from proxcy.functions import L1, Precompose
    >>> deviations = Precompose(L1(), shift=[-1.0, -2.0, -30.0, -4.0])
    >>> admm(None, deviations, A=[[1.0], [2.0], [3.0], [4.0]]).x.round(4)
    array([1.])
    """
    f, g = _function(f, "f"), _function(g, "g")
    if A is None:
        x0 = _in_order(x0, f=f._entry_labels, g=g._entry_labels)
        x, shape = _start(x0, shape_of(f) or shape_of(g))
        image = shape
    else:
        labels = f._entry_labels or _labels.first_labels(A)
        x0, A = _in_order(x0, A=labels), _labels.aligned(A, labels, "A")
        if getattr(A, "ndim", 0) == 2:
            A = _labels.aligned(A, g._entry_labels, "A", _labels.ROWS)
        A = _checks.row_matrix(A, "A", operator=True)
        x, shape = _start(x0, shape_of(f) or A.shape[1:])
        if x.size != A.shape[1]:
            raise ValueError(f"A has {A.shape[1]} columns, but x has {x.size} entries.")
        known = shape_of(g)
        image = known if known and math.prod(known) == A.shape[0] else A.shape[:1]
    first, second = _term(f, shape, "f"), _term(g, image, "g")
    options = _checked_options("admm", {"rho": rho, "relaxation": relaxation})
    settings = _settings("admm", shape, tol, max_iter, callback, verbose)
    if x.size == 0 or second.size == 0:
        raise ValueError("x and A @ x must each have at least one entry.")

    result = None
    if not options:
        result = regression.solve(first, second, A, None if x0 is None else x, settings)
    if result is None:
        with np.errstate(all="ignore"):
            result = splitting.solve(first, second, A, x, settings, **options)
    return _reported(result, "admm")


def _function(function: Any, name: str) -> Function:
    if callable(function) and not isinstance(function, Function | type):
        raise TypeError(
            f"{name} must be a proxcy.functions.Function. Wrap a smooth callable as "
            "Smooth(fun, gradient), or subclass Function."
        )
    return functions.Zero() if function is None else check_function(function, name)


def _in_order(x0: Any, **labelled: _labels.Labels) -> Any:
    """The start in the order of the functions' labels, which must agree."""
    return _labels.aligned(x0, _labels.agreed(labelled) or _labels.first_labels(x0), "x0")


def _start(x0: ArrayLike | None, shape: tuple[int, ...] | None) -> tuple[Array, tuple[int, ...]]:
    if x0 is not None:
        x = _checks.finite_array(x0, "x0")
        return x.flatten(), x.shape
    if shape is None:
        raise ValueError("These functions do not fix the shape of x, so pass x0.")
    return np.zeros(math.prod(shape)), shape


def _term(function: Function, shape: tuple[int, ...], name: str) -> Term:
    try:
        check_shape(function, np.broadcast_to(0.0, shape))
    except ValueError as error:
        raise ValueError(f"{name} does not take an argument of shape {shape}: {error}") from None
    return Term(function, shape, name)


def _checked_options(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The options that are not None."""
    methods = list(OPTIONS) if method == "auto" else [method]
    if not any(set(given) <= set(OPTIONS[name]) for name in methods):
        known = "; ".join(f"{name} takes {', '.join(OPTIONS[name])}" for name in methods)
        raise TypeError(f"No such options for method={method!r}: {', '.join(given)}. ({known}.)")
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name in ("step", "rho", "relaxation"):
            options[name] = _checks.positive(value, name)
        elif name != "metric" and not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}.")
    if options.get("relaxation", 1) >= 2:
        raise ValueError(f"relaxation must be below 2, got {options['relaxation']}.")
    return options


def _settings(
    method: str, shape: tuple[int, ...], tol: Any, max_iter: Any, callback: Any, verbose: Any
) -> Options:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}.")

    def stops(x: Array) -> bool:
        try:
            answer = callback(x.reshape(shape).copy())
        except StopIteration:
            return True
        return isinstance(answer, int | np.bool_) and bool(answer)

    limit = _checks.iteration_limit(max_iter, 0) or None
    tol = _checks.nonnegative(tol, "tol")
    return Options(method, tol, limit, bool(verbose), None if callback is None else stops)


def _choose(g: Term, h: Term, x: Array, options: dict[str, Any]) -> str:
    """The first method that suits the functions and takes the options."""
    if g.zero or (h.zero and not g.smooth):
        suited = ["proximal_point"]
    elif not g.smooth:
        suited = ["admm"]
    elif not options and not structure_of(h.function, h.shape).others and _newton_pays(g, x):
        suited = ["proximal_newton"]
    else:
        suited = []
    return next(name for name in [*suited, *OPTIONS] if set(options) <= set(OPTIONS[name]))


def _newton_pays(g: Term, x: Array) -> bool:
    """Whether the Hessian, or its estimate, is cheap to hold and to factorise."""
    if not hasattr(g.function, "hessian"):
        return g.size <= newton.DENSE_BFGS
    matrices = [getattr(leaf, "A", None) for leaf in leaves(g.function)]
    if g.size > DENSE_NEWTON and any(isinstance(matrix, np.ndarray) for matrix in matrices):
        return False
    if g.size <= DENSE_NEWTON and not any(map(_checks.is_operator, matrices)):
        return True
    try:
        if g.evaluate(x)[1] is None or _checks.is_operator(hessian := g.hessian(x)):
            return False
    except MemoryError:
        return False
    return isinstance(as_metric(hessian, g.size), Diagonal | Banded)


def _run(g: Term, h: Term, x: Array, settings: Options, options: dict[str, Any]) -> Result:
    if settings.method == "admm":
        return splitting.solve(g, h, None, x, settings, **options)
    if settings.method == "proximal_point":
        return gradient.proximal_point(g, h, x, settings, **options)
    if not g.smooth:
        raise ValueError(
            f"The method {settings.method!r} needs a gradient, and {g.function!r} has none. Use "
            "'admm', 'proximal_point' or 'auto'."
        )
    if settings.method == "proximal_gradient":
        return gradient.proximal_gradient(Composite(g, h), x, settings, **options)
    metric = as_metric(options["metric"], len(x)) if options else None
    return newton.solve(Composite(g, h), x, settings, metric)


def _reported(result: Result, name: str) -> Result:
    if not result.success and result.message != driver.STOPPED:
        reached = f"relative residual is {result.residual:.2g}"
        if not math.isnan(result.gap):
            reached = f"duality gap is {result.gap:.2g}"
        warn_unconverged(
            f"{name} did not converge: {result.message} (method {result.method!r}, {result.nit} "
            f"iterations). The {reached} at an objective of {result.fun:.6g}; the best point is "
            f"returned. {ADVICE[result.message]}"
        )
    return result

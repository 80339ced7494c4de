"""Smooth functions whose prox is found by iteration."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxcy import _checks, _labels
from proxcy._errors import warn_unconverged
from proxcy._numerics import linalg
from proxcy._typing import Array
from proxcy.functions import _hessians
from proxcy.functions._base import Builtin, check_size, checked_result, double, frozen, norm, vector
from proxcy.functions._separable import half_square
from proxcy.functions._shifted import newton_solve


def smooth_prox(g: Any, x: Array, step: float) -> Array:
    """Minimise ``step * g(z) + norm(z - x)**2 / 2`` by Newton's method, or else by L-BFGS.

    The objective is 1-strongly convex, so the norm of its gradient bounds the error in z.
    """
    center = vector(x)

    def objective(z: Array) -> float:
        return step * g(z.reshape(x.shape)) + half_square(1.0, z - center)

    def gradient(z: Array) -> Array:
        return step * vector(np.asarray(g.gradient(z.reshape(x.shape)))) + (z - center)

    z, value, residual = _start(objective, gradient, center)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=20)
    newton, stalls, idle = hasattr(g, "hessian"), 0, 0
    best_value, best_residual = value, norm(residual)
    for count in range(5000):
        scale = norm(z) + norm(center)
        if norm(residual) <= 1e-14 * scale:
            return z.reshape(x.shape)
        if newton:
            try:
                hessian = _hessians.as_matrix(g.hessian(z.reshape(x.shape)), z.size)
                move = -newton_solve(hessian, step, residual)
            except MemoryError:
                newton = False
        if not newton:
            move = -_quasi_newton_solve(pairs, residual)
        # With a long step the residual's round-off is large, and only the move shows the error.
        stalls = stalls + 1 if norm(move) <= 1e-13 * norm(z) else 0
        if stalls > (1 if newton else 10):
            return z.reshape(x.shape)
        found = _search(objective, gradient, z, move, value, float(residual @ move))
        if found is None:
            break
        point, value, new_residual = found
        if (point - z) @ (new_residual - residual) > 0:
            pairs.append((point - z, new_residual - residual))
        z, residual = point, new_residual
        idle = 0 if value < best_value or norm(residual) < 0.99 * best_residual else idle + 1
        if idle == 0:
            best_value, best_residual = min(best_value, value), min(best_residual, norm(residual))
        if idle == 50 or (newton and count == 500):
            break
    if min(norm(residual), norm(move)) > 1e-10 * scale:
        warn_unconverged(
            f"The prox of {type(g).__name__} stopped within {norm(residual):.1e} of the answer. "
            "Check that the function is convex and its gradient right, or take a shorter step."
        )
    return z.reshape(x.shape)


def _start(
    objective: Callable[[Array], float], gradient: Callable[[Array], Array], x: Array
) -> tuple[Array, float, Array]:
    """The best of x, zeros and ones: x may be outside the domain, or far up an exponential."""
    with np.errstate(all="ignore"):
        points = [x.copy(), np.zeros_like(x), np.ones_like(x)]
        values = [objective(point) for point in points]
        for k in np.argsort(values):
            if math.isfinite(values[k]) and np.isfinite(residual := gradient(points[k])).all():
                return points[k], values[k], residual
    raise ValueError("The prox of a smooth function needs a finite value and gradient at x.")


def _search(
    objective: Callable[[Array], float],
    gradient: Callable[[Array], Array],
    z: Array,
    move: Array,
    value: float,
    slope: float,
) -> tuple[Array, float, Array] | None:
    """Backtrack. Near the answer values differ by round-off only, so the slope decides there."""
    length = 1.0
    while slope < 0 and np.any((point := z + length * move) != z):
        with np.errstate(all="ignore"):
            trial = objective(point)
        if trial <= value + 1e-10 * abs(value):
            residual = gradient(point)
            if trial < value + 1e-4 * length * slope or residual @ move <= -0.8 * slope:
                return point, trial, residual
        length /= 2
    return None


def _quasi_newton_solve(pairs: deque[tuple[Array, Array]], residual: Array) -> Array:
    from scipy.optimize import LbfgsInvHessProduct

    if not pairs:
        return residual
    moves, changes = (np.array(part) for part in zip(*pairs))
    scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    return scale * LbfgsInvHessProduct(moves, scale * changes).matvec(residual)


class Logistic(Builtin):
    """``sum(log(1 + exp(-y * (A @ x))))``, the logistic loss. It is smooth.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator of shape (m, n)
        A matrix is copied.
    y : array_like of shape (m,)
        Labels: -1 and 1, or 0 and 1. They are kept as -1 and 1.

    Examples
    --------
    >>> from proxcy.functions import Logistic
    >>> Logistic([[1.0, 0.0], [0.0, 2.0]], [1, -1]).gradient([0.0, 0.0])
    array([-0.5,  1. ])
    """

    _parameters = ("A", "y")
    A: Any
    y: Array

    def __init__(self, A: Any, y: ArrayLike) -> None:
        self._label(_labels.first_labels(A))
        A, y = _labels.observations(A, y, "y")
        A, y = _checks.matrix(A, "A", operator=True), _checks.finite_array(y, "y", 1)
        if len(y) != A.shape[0]:
            raise ValueError(f"y has {len(y)} labels, but A has {A.shape[0]} rows.")
        if not (np.all(np.abs(y) == 1) or np.all((y == 0) | (y == 1))):
            raise ValueError("y must hold the labels -1 and 1, or 0 and 1.")
        self._set(A=frozen(A), y=frozen(np.where(y > 0, 1.0, -1.0)))

    def _check_shape(self, x: Array) -> None:
        check_size(x, self.A.shape[1], "one for each column of A")

    def _margins(self, x: Array) -> Array:
        return self.y * (self.A @ vector(x))

    def _value(self, x: Array) -> float:
        margins = self._margins(x)
        return np.sum(np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0))

    def _prox(self, x: Array, step: float, out: Array | None) -> Array:
        return smooth_prox(self, x, step)

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at `x`, shaped like it."""
        from scipy.special import expit

        x = self._point(x)
        slopes = -self.y * expit(-self._margins(x))
        return np.asarray(self.A.T @ slopes, x.dtype).reshape(x.shape)

    def hessian(self, x: ArrayLike) -> Any:
        """``A' W A``: dense, sparse or an operator, as A is."""
        decay = np.exp(-np.abs(self._margins(self._point(x))) / 2)
        roots = decay / (1 + decay**2)
        if isinstance(self.A, np.ndarray):
            rows = roots[:, None] * self.A
            return linalg.product(rows.T, rows)
        return _hessians.congruence(_hessians.diagonal(roots**2, roots.shape), self.A)


class Smooth(Builtin):
    """A smooth convex function given by callables. Its prox is found by iteration.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` is the value, for a float64 array x.
    gradient : callable
        ``gradient(x)`` is shaped like x.
    hessian : callable, optional
        ``hessian(x)`` is a dense or sparse matrix over the flattened x, a 1-D array (its
        diagonal), a number, `Diagonal`, `Banded` or a ``LinearOperator``. Without it the object
        has no ``hessian`` attribute, and quasi-Newton steps stand in.

    Examples
    --------
    >>> import numpy as np
    >>> from proxcy.functions import Smooth
    >>> Smooth(lambda x: np.exp(x).sum(), np.exp).prox([0.0]).round(6)
    array([-0.567143])
    """

    _parameters = ("fun", "gradient", "hessian")
    fun: Callable[[Array], float]
    _gradient: Callable[[Array], ArrayLike]
    _hessian: Callable[[Array], Any] | None

    def __init__(
        self,
        fun: Callable[[Array], float],
        gradient: Callable[[Array], ArrayLike],
        hessian: Callable[[Array], Any] | None = None,
    ) -> None:
        for name, value in zip(self._parameters, (fun, gradient, hessian)):
            if not callable(value) and (name != "hessian" or value is not None):
                raise TypeError(f"{name} must be callable, got {type(value).__name__}.")
        self._set(fun=fun, _gradient=gradient, _hessian=hessian)

    def _arguments(self) -> tuple[Any, ...]:
        return self.fun, self._gradient, self._hessian

    def _value(self, x: Array) -> float:
        value = _checks.real_array(self.fun(x.astype(np.float64)), "the result of fun")
        if value.size != 1:
            raise ValueError(f"fun must return one number, got shape {value.shape}.")
        return value.item()

    def _prox(self, x: Array, step: float, out: Array | None) -> Array:
        return smooth_prox(self, double(x), step)

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at `x`, shaped like it."""
        x = self._point(x)
        return checked_result(self._gradient(x.astype(np.float64)), x, "gradient")

    @property
    def hessian(self) -> Callable[[ArrayLike], Any]:
        """The Hessian as a function of x, if one was given."""
        if (hessian := self._hessian) is None:
            raise AttributeError("This Smooth was given no hessian.")
        return lambda x: hessian(self._point(x).astype(np.float64))

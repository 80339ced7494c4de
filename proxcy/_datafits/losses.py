"""The losses with one linear predictor ``eta`` a row.

Each is measured from its saturated value, so it is never negative and its conjugate is 0 at 0.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import kl_div, xlogy

from proxcy._kernels import logistic
from proxcy._typing import Array


class Loss(ABC):
    """A convex loss of ``eta`` for the targets `y`."""

    # The size of eta that round-off is measured against, beside eta's own.
    unit = 1.0

    def __init__(self, y: Array) -> None:
        self.y = y

    def against(self, y: Array) -> "Loss":
        """The same loss for other targets."""
        return type(self)(y)

    @abstractmethod
    def values(self, eta: Array) -> Array:
        """Each row's loss: ``inf`` rather than an overflow."""

    @abstractmethod
    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Each row's slope and curvature."""

    @abstractmethod
    def gaps(self, eta: Array, slopes: Array, scale: float) -> Array:
        """``loss(eta) + conjugate(u) - u eta`` at ``u = scale * slopes``, for a scale in [0, 1]."""

    @abstractmethod
    def first_intercept(self, eta: Array, weights: Array) -> float:
        """A guess at the constant that minimises the weighted loss when added to `eta`."""

    def separated(self, eta: Array, weights: Array) -> bool:
        """Whether the loss tends to zero, and never gets there, as `eta` is scaled up."""
        return False


def log_loss_gaps(values: Array, wrong: Array, scale: float) -> Array:
    """`Loss.gaps` for a log-loss, where `wrong` is the probability of the classes not seen."""
    rest = 1 - scale * wrong
    return xlogy(scale, scale) * wrong + xlogy(rest, rest) + rest * values


class LogisticLoss(Loss):
    """``log(1 + exp(eta)) - y eta`` for y in {0, 1}."""

    def __init__(self, y: Array) -> None:
        super().__init__(y)
        self.signs = 1.0 - 2.0 * y

    def values(self, eta: Array) -> Array:
        return logistic.values(eta, self.signs)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return logistic.derivatives(eta, self.signs)

    def gaps(self, eta: Array, slopes: Array, scale: float) -> Array:
        return log_loss_gaps(self.values(eta), np.abs(slopes), scale)

    def first_intercept(self, eta: Array, weights: Array) -> float:
        return float(np.log((weights @ self.y) / (weights @ (1 - self.y))) - weights @ eta)

    def separated(self, eta: Array, weights: Array) -> bool:
        return bool(((self.signs * eta < 0) | (weights == 0)).all())


class PoissonLoss(Loss):
    """``exp(eta) - y eta``, less its minimum ``y - y log(y)``."""

    # Past this, a trial step is hopeless, and sums of squares of exp(eta) would overflow.
    LARGEST = 300.0

    def __init__(self, y: Array) -> None:
        super().__init__(y)
        # The mean of a zero count is measured against the least rate, or it would round to nothing.
        least = y.min(initial=1.0, where=y > 1e-100)
        self.logs = np.log(np.where(y > 0, y, least))
        self.zeros = least * (y == 0)

    def values(self, eta: Array) -> Array:
        excess = np.minimum(eta, self.LARGEST) - self.logs
        grown = np.expm1(np.minimum(excess, 600))
        values = self.y * (grown - excess) + self.zeros * (grown + 1)
        values[eta > self.LARGEST] = 1e300
        return values

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        means = np.exp(np.minimum(eta, self.LARGEST))
        return means - self.y, means

    def gaps(self, eta: Array, slopes: Array, scale: float) -> Array:
        means = np.exp(np.clip(eta, -700, self.LARGEST))
        # A row without weight can be fitted so badly that this overflows.
        return np.minimum(kl_div((1 - scale) * self.y + scale * means, means), 1e300)

    def first_intercept(self, eta: Array, weights: Array) -> float:
        top = eta[weights > 0].max()
        total = weights @ np.exp(np.minimum(eta - top, 0))
        return float(np.log(weights @ self.y) - np.log(total) - top)


class HuberLoss(Loss):
    """``r^2 / 2`` for a residual ``|r| <= delta``, and ``delta (|r| - delta / 2)`` beyond."""

    def __init__(self, y: Array, delta: float) -> None:
        super().__init__(y)
        self.delta = delta
        # A threshold far beyond y is never reached, and says nothing of the size of eta.
        self.unit = min(delta, 1e6 * float(np.abs(y).max(initial=0)) or 1.0)

    def against(self, y: Array) -> Loss:
        return HuberLoss(y, self.delta)

    def values(self, eta: Array) -> Array:
        residuals = eta - self.y
        slopes = np.clip(residuals, -self.delta, self.delta)
        return slopes * (residuals - slopes / 2)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        residuals = eta - self.y
        slopes = np.clip(residuals, -self.delta, self.delta)
        return slopes, (slopes == residuals).astype(float)

    def gaps(self, eta: Array, slopes: Array, scale: float) -> Array:
        return (1 - scale) * slopes * (eta - self.y - (1 + scale) / 2 * slopes)

    def first_intercept(self, eta: Array, weights: Array) -> float:
        return float(np.median((self.y - eta)[weights > 0]))

"""A new penalty and a new loss, each written here alone, work with every solver and on a path."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxcy
from proxcy import functions as F
from proxcy._datafits.losses import Loss
from proxcy._estimators.base import LinearModel
from proxcy._kernels.first_order_oracles import Prox
from proxcy._terms.penalty import Penalty
from proxcy._terms.terms import Terms
from proxcy.functions._penalty import terms_of


class Tilted(F.Function):
    """The norm ``sum(max(2 x, -x))``, under which rises cost twice as much as falls."""

    def __call__(self, x):
        return np.maximum(2 * x, -x).sum()

    def prox(self, x, step=1.0):
        return x - np.clip(x, -step, 2 * step)

    def dual_norm(self, y):
        return np.maximum(y / 2, -y).max()

    def conjugate_value(self, y):
        return 0.0 if self.dual_norm(y) <= 1 else np.inf


class PseudoHuber(Loss):
    """``sqrt(1 + r**2) - 1`` of the residual r."""

    def values(self, eta):
        return np.hypot(1, eta - self.y) - 1

    def derivatives(self, eta):
        root = np.hypot(1, eta - self.y)
        return (eta - self.y) / root, root**-3

    def gaps(self, eta, derivatives, scale):
        u = scale * derivatives
        return np.hypot(1, eta - self.y) - np.sqrt(1 - u**2) - u * (eta - self.y)

    def first_intercept(self, eta, weights):
        return weights @ (self.y - eta)


@dataclass(eq=False, repr=False)
class Model(LinearModel):
    alpha: float = 0.05
    function: F.Function = Tilted()
    upper: float = np.inf

    def _datafit(self, data):
        return data.glm(PseudoHuber(data.y), self.fit_intercept)

    def _terms(self, names, deviations):
        terms = terms_of(self.function, (len(names),)) + Terms(upper=self.upper)
        return terms.spelled_out(len(names))

    def _held_out_losses(self, y, eta):
        return PseudoHuber(y).values(eta)


rng = np.random.default_rng(0)
X = rng.normal(size=(60, 12)) + 0.5 * rng.normal(size=(60, 1))
y = X[:, :4] @ [2, -2, 1, -1] + 3 + rng.standard_t(2, 60)
SOLVERS = ["proximal_newton", "proximal_gradient", "admm"]


def reference(alpha, upper=1e3):
    w, b = cp.Variable(12), cp.Variable()
    losses = cp.norm(cp.vstack([np.ones(60), X @ w + b - y]), axis=0) - 1
    objective = cp.mean(losses) + alpha * cp.sum(cp.maximum(2 * w, -w))
    best = cp.Problem(cp.Minimize(objective), [w <= upper]).solve("CLARABEL")
    return best, w.value


def excess(alpha, coef, intercept, best):
    return PseudoHuber(y).values(X @ coef + intercept).mean() + alpha * Tilted()(coef) - best


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_fit(solver):
    best, coef = reference(0.05)
    model = Model(solver=solver).fit(X, y)
    assert model.solver_ == solver and model.dual_gap_ <= 1e-6 * best
    assert excess(0.05, model.coef_, model.intercept_, best) <= model.dual_gap_ + 1e-8
    assert np.array_equal(model.coef_ == 0, np.abs(coef) < 1e-6) and (model.coef_ == 0).any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_path(solver):
    path = proxcy.regularization_path(Model(solver=solver), X, y, alphas=4, eps=0.05)
    assert_allclose(path.coefs[0], 0, atol=1e-9)
    assert np.abs(reference(0.99 * path.alphas[0])[1]).max() > 1e-4
    for alpha, coef, intercept in zip(path.alphas, path.coefs, path.intercepts):
        best = reference(alpha)[0]
        assert excess(alpha, coef, intercept, best) <= 1e-6 * best


def test_under_bounds_that_its_prox_does_not_know():
    model = Model(upper=0.5).fit(X, y)
    best = reference(0.05, 0.5)[0]
    assert model.coef_.max() <= 0.5 and model.dual_gap_ <= 1e-6 * best
    assert excess(0.05, model.coef_, model.intercept_, best) <= model.dual_gap_ + 1e-8


class Unproved(F.Function):
    __call__, prox = Tilted.__call__, Tilted.prox


@pytest.mark.parametrize("solver", SOLVERS)
def test_without_the_hooks_it_stops_on_a_residual(solver):
    best = reference(0.05)[0]
    model = Model(function=Unproved(), solver=solver).fit(X, y)
    assert model.converged_ and np.isnan(model.dual_gap_)
    assert excess(0.05, model.coef_, model.intercept_, best) <= 1e-8


@pytest.mark.parametrize("method", ["auto", *SOLVERS])
@pytest.mark.parametrize("smooth", [F.LeastSquares(X, y), F.Quadratic(X.T @ X, -X.T @ y)])
def test_the_hooks_earn_a_gap_in_minimize(method, smooth):
    w = cp.Variable(12)
    objective = cp.sum_squares(X @ w - y) / 2 + 9 * cp.sum(cp.maximum(2 * w, -w))
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    result = proxcy.minimize(smooth, 9 * Tilted(), method=method)
    assert result.fun - (smooth(w.value) + 9 * Tilted()(w.value)) <= result.gap + 1e-7
    assert result.gap <= 1e-6 * abs(result.fun)


@dataclass(frozen=True)
class TiltedPenalty(Penalty):
    """The same norm on the solvers' own protocol, with only the four things that it demands."""

    size: int
    weight: float = 1.0

    def value(self, w):
        return self.weight * Tilted()(w)

    def scaled(self, alpha):
        return TiltedPenalty(self.size, alpha * self.weight)

    def prox(self, terms, metric):
        return Prox(self.size, lambda x, step: Tilted().prox(x, step * self.weight / metric))


class ProtocolModel(Model):
    def _terms(self, names, deviations):
        return Terms(penalties=(TiltedPenalty(len(names)),)).spelled_out(len(names))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_least_penalty_that_the_protocol_allows(solver):
    model = ProtocolModel(solver=solver).fit(X, y)
    assert excess(0.05, model.coef_, model.intercept_, reference(0.05)[0]) <= 1e-8


def test_built_in_functions_answer_the_same_hooks():
    assert F.L1(2.0).dual_norm([1.0, -3.0]) == 1.5
    assert F.SquaredL2(2.0).conjugate_value([2.0, 2.0]) == 2.0

    class Other(F.L1):
        """A subclass may be any function, so it inherits no conjugate."""

    assert Other().conjugate_value([0.0]) is None and Other().dual_norm([0.0]) == np.inf

"""The methods take the steps, and converge at the rates, that the mathematics says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve as linear_solve

from proxcy import admm, minimize, scaled_prox, soft_threshold
from proxcy.functions import L1, Box, Function, LeastSquares, Logistic, Simplex, Smooth, SquaredL2

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

rng = np.random.default_rng(0)
A, b = rng.standard_normal((40, 10)), rng.standard_normal(40)
FIT, LOGISTIC, START = LeastSquares(A, b), Logistic(A, np.sign(b)), np.full(10, 0.1)
STEP = 1 / np.linalg.norm(A, 2) ** 2


def iterates(*problem, count=6, solver=minimize, **options):
    seen = []
    solver(*problem, callback=seen.append, max_iter=count, tol=0, **options)
    assert len(seen) == count
    return np.array(seen)


def unrolled(update, x=START, count=6):
    return np.array([x := update(x) for _ in range(count)])


@pytest.mark.parametrize("h", [L1(2.0), Simplex(), Box(-0.1, 0.2)], ids=repr)
def test_a_multiple_of_the_identity_gives_the_ordinary_prox(h):
    assert_allclose(scaled_prox(h, b[:10], np.eye(10) / 0.3), h.prox(b[:10], 0.3), atol=1e-14)


@pytest.mark.parametrize("h", [None, L1(2.0), Simplex(), Box(0.2, 1)], ids=repr)
def test_newton_in_that_metric_takes_proximal_gradient_steps(h):
    prox = (lambda x, step: x) if h is None else h.prox
    expected = unrolled(lambda x: prox(x - 0.1 * STEP * FIT.gradient(x), 0.1 * STEP), START + 1)
    plain = iterates(FIT, h, START + 1, step=0.1 * STEP, accelerated=False)
    newton = iterates(FIT, h, START + 1, method="proximal_newton", metric=10 / STEP)
    assert_allclose(plain, expected, atol=1e-13)
    assert_allclose(newton, expected, atol=1e-13)


def test_without_h_it_takes_newton_steps():
    def update(x):
        return x - linear_solve(LOGISTIC.hessian(x), LOGISTIC.gradient(x))

    g = Smooth(LOGISTIC, LOGISTIC.gradient, LOGISTIC.hessian)
    seen = iterates(g, None, START, count=4, method="proximal_newton")
    assert_allclose(seen, unrolled(update, count=4), atol=1e-12)


def test_without_g_it_takes_proximal_point_steps():
    expected = unrolled(lambda x: soft_threshold(x, 0.1), b)
    assert_allclose(iterates(None, L1(), b, step=0.1), expected, atol=1e-15)


def test_admm_takes_the_textbook_steps():
    def update(state):
        z, w = state
        x = FIT.prox(z - w, 1 / 20)
        z = soft_threshold(x + w, 2 / 20)
        return z, w + x - z

    seen = iterates(FIT, L1(2.0), START, solver=admm, rho=20, relaxation=1)
    assert_allclose(seen, unrolled(update, (START, 0 * START))[:, 0], atol=1e-13)


class RoughL1(Function):
    """Its prox errs by all that `tol` allows, as measured by the prox's own objective."""

    def __init__(self, weight):
        self.exact, self.asked = L1(weight), []

    def __call__(self, x):
        return self.exact(x)

    def prox(self, x, step=1.0, tol=1e-14):
        self.asked.append(tol)
        z = self.exact.prox(x, step)
        return z + np.minimum(tol / np.sqrt(len(x)), np.abs(z)) * np.sign(z)


@pytest.mark.parametrize("kind", [L1, RoughL1])
def test_the_rates_hold_on_a_worst_case(kind):
    n, count = 100, 400
    g = LeastSquares(np.eye(n + 1, n) - np.eye(n + 1, n, -1), np.eye(n + 1)[0])
    best = minimize(g, L1(1e-7), tol=1e-9)
    k, radius = np.arange(1, count + 1), best.x @ best.x
    excess = {}
    for accelerated in (False, True):
        options = {"step": 0.25, "accelerated": accelerated, "restart": False}
        result = minimize(g, kind(1e-7), max_iter=count, tol=0, **options)
        excess[accelerated] = result.history.objective - best.fun
    assert np.all(excess[False] <= 2 * radius / k)
    assert np.all(excess[True] <= 8 * radius / (k + 1) ** 2)
    assert excess[False][-1] > 8 * radius / (count + 1) ** 2  # so the two bounds tell them apart


def test_an_inexact_prox_is_asked_for_summable_errors():
    h = RoughL1(2.0)
    result = minimize(FIT, h, method="proximal_gradient", step=STEP, tol=1e-9)
    asked = np.array(h.asked[: result.nit])
    assert result.success and asked[0] > 1e-3
    assert np.all(asked <= asked[0] / np.arange(1, len(asked) + 1) ** 2)
    assert result.fun == pytest.approx(minimize(FIT, L1(2.0), tol=1e-12).fun, rel=1e-9)


@pytest.mark.parametrize("h", [None, L1(0.5), L1(0.1) + SquaredL2(0.1)], ids=repr)
def test_newton_converges_quadratically(h):
    g = Smooth(LOGISTIC, LOGISTIC.gradient, LOGISTIC.hessian)
    seen = []
    best = minimize(g, h, START, method="proximal_newton", tol=0, callback=seen.append)
    errors = np.linalg.norm(np.array(seen) - best.x, axis=1)
    errors = errors[errors > 1e-13]
    assert best.success and best.nit <= 8 and len(errors) >= 3
    assert np.all(errors[1:] <= 2 * errors[:-1] ** 2)

"""The scaled prox of every function in every kind of metric."""

import functools
import math

import numpy as np
import pytest
import scipy.sparse as sp
from bands import differences, smoothing
from catalogue import CASES, PositivePart
from scipy.optimize import nnls
from sklearn.exceptions import ConvergenceWarning

from proxcy import Diagonal, InfeasibleError, scaled_prox
from proxcy import functions as F
from proxcy._quadratic.metric import as_metric
from proxcy._quadratic.scaled_prox import solve_model

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


@functools.cache
def metrics(n):
    rng = np.random.default_rng(n)
    root = rng.standard_normal((n, n))
    return {
        "diagonal": sp.diags_array(10 ** rng.uniform(-1.5, 1.5, n)),
        "banded": smoothing(n, 2, 3.0),
        "stiff": smoothing(n, 2, 1e5),
        "dense": root @ root.T / n + 0.05 * np.eye(n),
    }


def objective(h, z, x, H):
    return h(z) + (z - x).ravel() @ H @ (z - x).ravel() / 2


@every_case
@pytest.mark.parametrize("kind", ["diagonal", "banded", "stiff", "dense"])
def test_optimal_and_firmly_nonexpansive_in_both_precisions(case, kind):
    h, H = case.function, metrics(math.prod(case.shape))[kind]
    x, y = 2 * np.random.default_rng(1).standard_normal((2, *case.shape), np.float32).astype(float)
    z, w = scaled_prox(h, x, H), scaled_prox(h, y, H)
    assert h(z) < np.inf
    # Optimal exactly when H (x - z) is a subgradient, that is when the ordinary prox returns to z.
    force = (H @ (x - z).ravel()).reshape(x.shape)
    step = 1 / max(np.abs(force).max(), 1)
    np.testing.assert_allclose(h.prox(z + step * force, step), z, atol=2e-6)
    change, distance = (z - w).ravel(), (x - y).ravel()
    assert change @ H @ change <= change @ H @ distance + 1e-8 * distance @ H @ distance
    single = scaled_prox(h, x.astype(np.float32), H)
    assert single.dtype == np.float32 and h(single) < np.inf
    np.testing.assert_allclose(single, z, rtol=1e-6, atol=1e-6)


@every_case
@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
def test_agrees_with_cvxpy(case):
    H = metrics(math.prod(case.shape))["banded"]
    x = 2 * np.random.default_rng(2).standard_normal(case.shape)
    _, optimum = case.solve(x, H.toarray())
    value = objective(case.function, scaled_prox(case.function, x, H), x, H)
    assert value == pytest.approx(optimum, rel=1e-6, abs=1e-7)


@every_case
def test_a_multiple_of_the_identity_gives_the_ordinary_prox(case):
    x = np.random.default_rng(3).standard_normal(case.shape)
    for H in (2.5, np.full(x.size, 2.5), 2.5 * np.eye(x.size), 2.5 * sp.eye_array(x.size)):
        z = scaled_prox(case.function, x, H)
        np.testing.assert_allclose(z, case.function.prox(x, 0.4), atol=1e-9)


@pytest.mark.parametrize(
    "h",
    [
        F.Huber(0.5) + F.Box(-0.3, 1) + F.SquaredL2(),
        3 * F.Hinge(),
        F.LogBarrier(),
        F.L1(0.2) + F.GroupL2(3) + F.NonNegative(),
        F.L2(),
        F.Conjugate(F.Huber(0.5)),
        F.MoreauEnvelope(F.L1(), 0.3),
        F.SeparableSum([F.L2Ball(0.3), F.Hinge()], [4, 5]),
        2 * F.Regularize(F.Precompose(F.AddLinear(F.L1Ball(), 0.1), -2, 0.3), 0.5, 1.0),
    ],
    ids=repr,
)
def test_diagonal_rules_need_no_iteration(h):
    x, d = np.random.default_rng(4).standard_normal(9), np.logspace(-3, 3, 9)
    z = scaled_prox(h, x, d, max_iter=1)
    np.testing.assert_allclose(h.prox(z + d * (x - z)), z, atol=1e-10)


def test_a_subclass_of_a_built_in_function_is_not_taken_for_it():
    class Shifted(F.L1):
        def prox(self, x, step=1.0):
            return super().prox(x - 1, step) + 1

    x, H = np.linspace(-2, 2, 9), metrics(9)["banded"]
    expected = scaled_prox(F.L1(), x - 1, H) + 1
    np.testing.assert_allclose(scaled_prox(Shifted(), x, H), expected, atol=1e-7)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9, 0])
def test_the_iteration_bounds_its_error(tol):
    n = 400
    x, H = np.random.default_rng(5).standard_normal(n), smoothing(n, 2, 100.0)
    exact = scaled_prox(F.AddLinear(F.L1(0.5), 0.5), x, H)
    z, error, converged = solve_model(PositivePart(), x, None, as_metric(H, n), tol=tol)
    assert converged
    assert np.sqrt((z - exact) @ H @ (z - exact)) <= error + 1e-11
    assert error <= max(tol, 1e-11) * np.sqrt((z - x) @ H @ (z - x))


def test_stopping_short_warns_and_stays_feasible():
    x, H = np.random.default_rng(6).standard_normal(200), smoothing(200, 2, 1e4)
    with pytest.warns(ConvergenceWarning, match="error of at most"):
        z = scaled_prox(F.SecondOrderCone(), x, H, max_iter=3)
    assert F.SecondOrderCone()(z) == 0


def test_a_sparse_metric_without_a_band():
    n = 600
    order = np.random.default_rng(7).permutation(n)
    x, H = np.sin(np.arange(n) / 9), smoothing(n, 1, 5.0)
    shuffled = scaled_prox(F.L1(0.3), x[order], H[order][:, order])
    np.testing.assert_allclose(shuffled, scaled_prox(F.L1(0.3), x, H)[order], atol=1e-7)


@pytest.mark.parametrize("h", [F.L1(2.0), F.Box(-1, 1), F.Simplex(), F.L2Ball(), F.Linf(40.0)])
@pytest.mark.parametrize("kind", ["zero", "diagonal", "banded", "dense"])
def test_the_gradient_form_takes_a_singular_hessian(h, kind):
    rng, n = np.random.default_rng(8), 20
    D, wide = differences(n, 2), rng.standard_normal((5, n))
    H = {"zero": np.zeros((n, n)), "diagonal": np.diag(np.arange(n) % 3.0)}
    H = (H | {"banded": D.T @ D, "dense": wide.T @ wide})[kind]
    x, gradient = h.prox(rng.standard_normal(n)), rng.uniform(-1, 1, n)
    z, _, converged = solve_model(h, x, gradient, as_metric(H, n))
    assert converged
    np.testing.assert_allclose(h.prox(z - gradient - H @ (z - x)), z, atol=1e-6)


@pytest.mark.parametrize("kind", ["diagonal", "banded", "dense"])
class TestHardInputs:
    def test_a_far_point_still_lands_on_the_set(self, kind):
        H = metrics(9)[kind]
        for h in (F.Simplex(), F.L1Ball(), F.L2Ball(), F.CappedSimplex(1, 0, 0.3)):
            for scale in (1e8, 1e17):
                assert h(scaled_prox(h, scale * np.cos(np.arange(9.0)), H)) == 0

    def test_a_point_of_the_set_is_unchanged(self, kind):
        x = np.arange(9.0) / 64
        for h in (F.Box(0, 1), F.L1Ball(), F.L2Ball(), F.Zero(), F.L1Ball(np.inf)):
            assert np.array_equal(scaled_prox(h, x, metrics(9)[kind]), x)

    def test_sets_of_one_point(self, kind):
        x, H = np.arange(9.0), metrics(9)[kind]
        for h in (F.Simplex(0), F.L1Ball(0), F.L2Ball(0), F.L1(np.inf), F.Box(0, 0)):
            assert not scaled_prox(h, x, H).any()
        assert np.all(scaled_prox(F.CappedSimplex(0.9, 0, 0.1), x, H) == 0.1)

    def test_an_unreachable_total_is_infeasible(self, kind):
        with pytest.raises(InfeasibleError, match="total"):
            scaled_prox(F.CappedSimplex(1, 0, 0.1), np.ones(9), metrics(9)[kind])

    @pytest.mark.parametrize("unit, weight", [(1e-21, 1e30), (1e40, 1e-25)])
    def test_units_do_not_matter(self, kind, unit, weight):
        x, H = np.cos(np.arange(9.0)), metrics(9)[kind]
        for make in (F.Simplex, F.L1Ball, F.L2Ball, F.LinfBall):
            z = scaled_prox(make(0.5 * unit), unit * x, weight * H) / unit
            np.testing.assert_allclose(z, scaled_prox(make(0.5), x, H), atol=1e-12)
        z = scaled_prox(F.TotalVariation(0.3 * unit * weight), unit * x, weight * H) / unit
        np.testing.assert_allclose(z, scaled_prox(F.TotalVariation(0.3), x, H), atol=1e-7)


@pytest.mark.parametrize(
    "arguments, name",
    [
        ({"h": abs}, "h must"),
        ({"h": F.L1([1.0, 2.0])}, "weight"),
        ({"x": [1, np.nan, 2]}, "x must"),
        ({"x": [1j, 2, 3]}, "x must"),
        ({"x0": [1, 2]}, "x0"),
        ({"x0": [1, 2, np.inf]}, "x0"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"H": Diagonal([1, 2])}, "H must be 3 x 3"),
    ],
)
def test_errors_name_the_argument(arguments, name):
    with pytest.raises((TypeError, ValueError), match=name):
        scaled_prox(**{"h": F.L1(), "x": [1, 2, 3], "H": [1, 2, 3]} | arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("increasing", [True, False])
@pytest.mark.parametrize("order, stiffness", [(1, 1e8), (2, 1e4), (2, 1e8), (3, 1e6)])
def test_monotone_in_a_stiff_band(increasing, order, stiffness):
    n, sign = 400, 1 if increasing else -1
    x = np.sin(np.arange(n) / 30) + np.random.default_rng(0).normal(0, 0.01, n)
    H = smoothing(n, order, stiffness)
    z = scaled_prox(F.Monotone(increasing), x, H, max_iter=1)
    # The same problem in the rises, with the level projected out.
    root = np.vstack([np.eye(n), np.sqrt(stiffness) * differences(n, order).toarray()])
    basis = sign * np.tri(n)[:, 1:]
    basis -= basis.mean(axis=0)
    expected = x.mean() + basis @ nnls(root @ basis, root @ (x - x.mean()), maxiter=100 * n)[0]
    assert (sign * np.diff(z) >= 0).all()
    assert z == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("x_unit, H_unit", [(1e-170, 1.0), (1e-100, 1e-150), (1e160, 1.0)])
def test_splitting_where_squares_leave_float64(x_unit, H_unit):
    x, H = np.array([1.0, -2, 3]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
    z = scaled_prox(F.Monotone(), x_unit * x, H_unit * H)
    assert z / x_unit == pytest.approx([0, 0, 4], abs=1e-7)


@pytest.mark.parametrize("H", [[1.0, 2.0], [[2.0, 1.0], [1.0, 3.0]]])
def test_forces_that_underflow(H):
    z = scaled_prox(F.Simplex(2e-170), [2e-170, 3e-170], 1e-170 * np.array(H))
    assert z / 1e-170 == pytest.approx([0, 2], abs=1e-12)
    z = scaled_prox(F.Simplex(4e-170), [3e-170, 4e-170], 1e-170 * np.array(H))
    assert z / 1e-170 == pytest.approx([1, 3], abs=1e-12)


def test_a_dense_metric_that_outgrows_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("proxcy._numerics.memory.fits", lambda size: size < 1e4)
    with pytest.raises(MemoryError, match="dense H of 30 rows"):
        scaled_prox(F.L1(), np.ones(30), np.eye(30) + 1)

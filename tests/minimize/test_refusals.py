"""Infeasibility is claimed on proof alone, and a wrong gradient is named."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import approx_fprime, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning

from proxcy import InfeasibleError, admm, minimize
from proxcy import functions as F

rng = np.random.default_rng(0)
A, b = rng.standard_normal((25, 8)), rng.standard_normal(25)
FIT, ZEROS = F.LeastSquares(A, b), np.zeros(8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_the_dual_of_a_support_vector_machine(seed, wrap):
    n, labels = 60, np.repeat([1.0, -1.0], 30)
    noise = np.random.default_rng(seed).normal(size=(n, 2))
    Z, a = labels[:, None] * (1.5 - labels[:, None] / 2 + 0.5 * noise), cp.Variable(n)
    objective = cp.Minimize(cp.sum_squares(Z.T @ a) / 2 - cp.sum(a))
    best = cp.Problem(objective, [a >= 0, a <= 1, labels @ a == 0]).solve("CLARABEL")
    f, g = F.Quadratic(Z @ Z.T, -np.ones(n)), F.Box(0, np.append(np.ones(n), 0))
    result = admm(f, g, A=wrap(np.vstack([np.eye(n), labels])))
    assert result.fun == pytest.approx(best, rel=1e-5)


def ball(centre):
    return F.Precompose(F.L2Ball(1.0), shift=-np.asarray(centre, float))


@pytest.mark.parametrize(
    "f, g, matrix",
    [
        (F.L2Ball(1.0), ball(np.ones(8)), None),
        (F.SecondOrderCone(), ball(-2 * np.ones(8)), None),
        (None, ball(10 * b), A),
        (F.Box(0, 1), F.Box(50, None), aslinearoperator(A)),
        (FIT, F.Box(b, b), aslinearoperator(A)),
    ],
)
def test_a_hyperplane_is_found(f, g, matrix):
    with pytest.raises(InfeasibleError) as caught:
        admm(f, g, ZEROS, A=matrix, max_iter=500)
    assert caught.value.constraints == ("f", "g")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_bad_scaling_is_not_infeasibility(axis, seed):
    rng = np.random.default_rng(seed)
    matrix = A * np.expand_dims(10 ** rng.uniform(-7, 7, A.shape[axis]), 1 - axis)
    image = matrix @ (rng.uniform(size=8) / np.abs(matrix).max(axis=0))
    result = admm(F.NonNegative(), F.Box(image, image), A=aslinearoperator(matrix), max_iter=210)
    assert result.x.min() >= 0


MISTAKES = {
    "factor": lambda x: FIT.gradient(x) / 2,
    "sign": lambda x: -FIT.gradient(x),
    "term": lambda x: A.T @ A @ x,
    "entry": lambda x: FIT.gradient(x) * (np.arange(8) != 2),
}


@pytest.mark.parametrize("method", ["auto", "proximal_gradient", "admm", "proximal_point"])
@pytest.mark.parametrize("h", [F.L1(0.5), F.Box(-0.1, 0.1)], ids=["norm", "box"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_gradient_is_named_soon(method, h, mistake):
    calls = []
    g = F.Smooth(FIT, lambda x: calls.append(1) or MISTAKES[mistake](x))
    with pytest.warns(ConvergenceWarning, match="gradient does not match"):
        result = minimize(g, h, ZEROS, method=method)
    assert not result.success and np.isnan(result.gap) and len(calls) < 3000


@pytest.mark.parametrize(
    "fun, gradient",
    [
        (FIT, lambda x: approx_fprime(x, FIT, 1e-7)),
        (lambda x: np.float32(FIT(x)), FIT.gradient),
        (rosen, rosen_der),
        (lambda x: np.abs(A @ x - b).sum(), lambda x: np.sign(A @ x - b) @ A),
    ],
    ids=["finite differences", "single precision", "not convex", "kinks"],
)
def test_a_right_gradient_is_not_blamed(fun, gradient):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = minimize(F.Smooth(fun, gradient), None, ZEROS, max_iter=300)
    assert "gradient" not in result.message and result.fun < fun(ZEROS)


@pytest.mark.parametrize("ridge", [0, 10])
@pytest.mark.parametrize("h", [F.Simplex(), F.L1(), None], ids=["simplex", "norm", "none"])
def test_values_in_single_precision_blame_only_a_wrong_gradient(ridge, h):
    """Their rounding can make a right gradient miss by the same share at every length."""
    rng = np.random.default_rng(0)
    matrix, target = np.float32(rng.normal(size=(60, 8))), np.float32(rng.normal(size=60))
    g = F.Smooth(
        lambda x: ((matrix @ np.float32(x) - target) ** 2).sum() / 2,
        lambda x: matrix.T @ (matrix @ np.float32(x) - target) + ridge * x,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = minimize(g, h, np.zeros(8), method="proximal_gradient", max_iter=100)
    assert ("gradient" in result.message) == (ridge > 0)

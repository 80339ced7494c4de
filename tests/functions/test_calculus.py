"""Which sums exist, what stays smooth, and the values of conjugates."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from catalogue import CASES, N, PositivePart
from numpy.testing import assert_allclose, assert_array_equal

from proxcy import Banded, Diagonal, InfeasibleError
from proxcy import functions as F

TERMS = [
    case.function
    for case in CASES
    if case.shape == (N,) and not hasattr(case.function, "gradient") or "squared" in case.name
]


def douglas_rachford(f, g, x, steps):
    """The prox of f + g from the two proxes alone."""
    f, state = F.Regularize(f, 1.0, x), x
    for _ in range(steps):
        z = f.prox(state)
        move = g.prox(2 * z - state) - z
        if np.abs(move).max() < 1e-9:
            break
        state = state + move
    return z


def test_every_accepted_sum_of_two_has_the_right_prox():
    rng, accepted = np.random.default_rng(0), 0
    for f, g in itertools.combinations(TERMS, 2):
        x = 2 * rng.standard_normal(N)
        try:
            z = (f + g).prox(x)
        except InfeasibleError:
            continue
        except ValueError as error:
            assert "admm" in str(error)
            continue
        accepted += 1
        assert_allclose(z, douglas_rachford(f, g, x, 3000), atol=1e-6, err_msg=f"{f} + {g}")
        assert (f + g)(z) < np.inf
    assert accepted > 300


@pytest.mark.parametrize(
    "terms",
    [
        (F.L1([1, 2]), F.TotalVariation()),
        (F.GroupL2(2), F.Box(-1, 1)),
        (F.L1(), F.LeastSquares(np.eye(2), [1, 2])),
        (F.L2(), F.SquaredL2([1, 2])),
        (F.L1(), PositivePart()),
    ],
)
def test_other_sums_point_to_admm(terms):
    with pytest.raises(ValueError, match="no exact prox.*admm"):
        sum(terms)


def test_sums_with_no_common_point():
    for f, g in [
        (F.Box(0, 1), F.Box(2, 3)),
        (F.Simplex(1), F.Simplex(2)),
        (F.Simplex(), F.Box(0, 0.1)),
        (F.L1(np.inf), F.Box(1, 2)),
        (F.LogBarrier(), F.Box(-2, -1)),
    ]:
        with pytest.raises(InfeasibleError):
            (f + g).prox([1.0, 2.0])


def test_arithmetic():
    assert (np.float64(3) * F.L1() / 2 + 1)([2.0]) == 4
    assert len((F.L1() + F.Box(0, 1) + F.SquaredL2()).terms) == 3
    for scale in (0, -1):
        with pytest.raises(ValueError, match="scale must be positive"):
            scale * F.L1()
    with pytest.raises(TypeError):
        F.L1() * F.L1()


def test_smoothness_follows_the_parts():
    first_order = F.Smooth(np.sum, np.ones_like)
    for build in (
        lambda h: 2 * h,
        lambda h: h + F.SquaredL2(),
        lambda h: F.Precompose(h, 2.0),
        lambda h: F.PrecomposeOrthogonal(h, np.eye(2)),
        lambda h: F.AddLinear(h, 1.0),
        lambda h: F.Regularize(h),
        lambda h: F.SeparableSum([h, F.Zero()], [1, 1]),
    ):
        found = [
            (hasattr(build(h), "gradient"), hasattr(build(h), "hessian"))
            for h in (F.L1(), first_order, F.MoreauEnvelope(F.L1()), F.Huber())
        ]
        assert found == [(False, False), (True, False), (True, False), (True, True)]


@pytest.mark.parametrize("case", [c for c in CASES if "user" not in c.name], ids=lambda c: c.name)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_conjugate_value_against_cvxpy(case):
    y = 0.4 * np.random.default_rng(3).standard_normal(case.shape)
    z = cp.Variable(case.shape)
    value, constraints = case.model(z)
    # The wide box turns an unbounded problem into a large optimum.
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.multiply(y, z)) - value), [*constraints, cp.abs(z) <= 1e4]
    )
    expected = problem.solve(solver="CLARABEL")
    expected = np.inf if expected > 50 else expected
    assert F.Conjugate(case.function)(y) == pytest.approx(expected, abs=1e-4)


def test_conjugates_at_the_edge_of_their_domains():
    assert F.Conjugate(F.LogBarrier())([0.0, -1.0]) == np.inf
    assert F.Precompose(F.LogBarrier(), 1.0, -1.0)([1.0, 2.0]) == np.inf
    assert F.Conjugate(F.LogBarrier()).prox([1e20]) == pytest.approx(-1e-20, abs=0)
    assert F.Conjugate(F.Huber(0.1))(F.Conjugate(F.Huber(0.1)).prox([1e9])) < np.inf
    assert F.Conjugate(PositivePart())([0.0, 1.0]) == 0
    assert F.Conjugate(PositivePart())([0.0, 1 + 1e-8]) == np.inf
    assert_array_equal(F.Conjugate(F.L1(0.1)).prox([1e20]), [0.1])


def test_a_rotation_in_single_precision_is_made_exact():
    rng = np.random.default_rng(0)
    Q, x = np.linalg.qr(rng.standard_normal((20, 20)))[0], rng.standard_normal(20)
    h = F.PrecomposeOrthogonal(F.Simplex(), Q.astype(np.float32))
    assert h(h.prox(x)) == 0
    assert_allclose(h.prox(x), Q.T @ F.Simplex().prox(Q @ x), atol=1e-6)


def test_every_form_of_a_users_hessian_adds():
    for hessian in (2.0, [2, 2], 2 * np.eye(2), Diagonal([2, 2]), Banded([[0, 0], [2, 2]])):
        g = F.Smooth(lambda x: x @ x, lambda x: 2 * x, lambda x, H=hessian: H) + F.Huber(9)
        assert_allclose(g.hessian([0, 0]) @ np.eye(2), 3 * np.eye(2))
        assert_allclose(g.prox([4.0, 8.0]), [1, 2])


class Doubled(F.L1):
    """A user's subclass of a built-in, with its own constructor and another meaning."""

    def __init__(self):
        super().__init__(1.0)
        self.factor = 2

    def __call__(self, x):
        return self.factor * super().__call__(x)

    def prox(self, x, step=1.0):
        return super().prox(x, self.factor * step)


def test_a_subclass_of_a_built_in_is_not_taken_for_its_parent():
    h = pickle.loads(pickle.dumps(Doubled()))
    assert_allclose((h + F.SquaredL2()).prox([4.0]), [1])
    assert F.Conjugate(h)([1.5]) == 0 and F.Conjugate(h).prox([5.0]) == 2


def test_bad_parts_are_named():
    class Flat(PositivePart):
        def prox(self, x, step=1.0):
            return x[:1]

    for call, message in [
        (lambda: (2 * Flat()).prox([1, 2]), "Flat.prox returned shape"),
        (lambda: F.Conjugate(F.L1), "function must be an instance"),
        (lambda: F.Precompose(F.L1(), 0), "scale must not be 0"),
        (lambda: F.PrecomposeOrthogonal(F.L1(), [[1, 1], [0, 1]]), "Q must be orthogonal"),
        (lambda: F.SeparableSum([F.L1()], [1, 2]), "one item for each"),
        (lambda: F.SeparableSum([F.L1()] * 2, [[0, 1], [1]]), "overlap"),
        (lambda: F.SeparableSum([F.L1()], [2]).prox([1, 2, 3]), "blocks span 2"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()

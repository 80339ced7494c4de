"""Many problems on one Hessian, against the optimality conditions."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from sklearn.base import clone

from proxcy import ConstrainedLeastSquares
from proxcy._kernels.block_pivoting import BlockPivoting
from proxcy._solvers import select


def problems(n, m, seed, count=300):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((3 * n, n)).cumsum(axis=1)
    rows = rng.random((m, n))
    system = np.block([[root.T @ root, rows.T], [rows, np.zeros((m, m))]])
    return system, rows, 10 * rng.standard_normal((count, 3 * n)) @ root


@pytest.mark.parametrize("n, m", [(1, 0), (3, 1), (8, 0), (8, 1), (9, 2), (22, 1)])
@pytest.mark.parametrize("l1, lower, upper", [(0, 0, np.inf), (5, -np.inf, np.inf), (5, -3, 4)])
def test_faces_meet_the_optimality_conditions(n, m, l1, lower, upper):
    system, rows, linear = problems(n, m, n + m)
    start = np.full(n, 0.5)
    arrays = (np.full(n, float(value)) for value in (l1, lower, upper))
    w, prices = np.zeros(linear.shape), np.zeros((len(linear), m))
    faces = BlockPivoting(system, *arrays, rows @ start, start)
    solved = faces.solve(linear, np.full(len(linear), 100.0), w, prices)[0] > 0
    assert solved.mean() > (0.5 if m else 0.95)
    w, slopes = w[solved], (w @ system[:n, :n] + linear + prices @ rows)[solved]
    moved = w - slopes
    fixed_point = np.clip(np.sign(moved) * np.maximum(np.abs(moved) - l1, 0), lower, upper)
    np.testing.assert_allclose(w, fixed_point, atol=1e-10)
    np.testing.assert_allclose(w @ rows.T - rows @ start, 0, atol=1e-13)
    assert w.min() >= lower and w.max() <= upper


def test_a_singular_face_is_left_unsolved():
    ones, w = np.ones(2), np.full((1, 2), 7.0)
    faces = BlockPivoting(np.ones((2, 2)), 0 * ones, 0 * ones, np.inf * ones, ones[:0], ones)
    assert faces.solve(-ones, ones[:1], w, ones[:0])[0] == 0
    assert (w == 7).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_mixtures_give_their_shares_and_exact_zeros(order, dtype):
    rng = np.random.default_rng(0)
    spectra = rng.integers(0, 64, (40, 6)).astype(float)
    shares = rng.multinomial(4, np.full(6, 1 / 6), 500) / 4
    Y = np.asarray(spectra @ shares.T + 1024, dtype, order=order)
    model = ConstrainedLeastSquares(bounds=(0, None), sum_to=1).fit(spectra, Y)
    np.testing.assert_allclose(model.coef_, shares, atol=1e-13)
    np.testing.assert_allclose(model.intercept_, 1024, rtol=1e-13)
    assert ((model.coef_ == 0) == (shares == 0))[1:].all()


@pytest.mark.parametrize("duplicate", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": (0, None), "sum_to": 1},
        {"bounds": (0, None)},
        {"bounds": (-1, 1)},
        {"l1_radius": 2.0},
        {"alpha": 1e-5},
    ],
)
def test_collinear_spectra_are_proved_together_and_honestly(keywords, duplicate, monkeypatch):
    rng = np.random.default_rng(0)
    spectra = 2 + np.exp(-((np.linspace(0, 1, 60)[:, None] - np.linspace(0.2, 0.8, 7)) ** 2) * 3)
    spectra[:, -1] = spectra[:, 0 if duplicate else -1]
    Y = spectra @ rng.dirichlet(np.ones(7), 100).T + 1e-2 * rng.standard_normal((60, 100))
    model = ConstrainedLeastSquares(fit_intercept=False, **keywords)
    alone = [clone(model).set_params(tol=1e-11).fit(spectra, y).coef_ for y in Y.T[:20]]
    solves, solve = [], select.solve
    monkeypatch.setattr(select, "solve", lambda *given: solves.append(1) or solve(*given))
    model.fit(spectra, Y)
    assert len(solves) <= 10

    def objectives(coefs):
        squares = (spectra @ np.transpose(coefs) - Y[:, :20]) ** 2
        return squares.mean(axis=0) / 2 + model.alpha * np.abs(coefs).sum(axis=1)

    excess = objectives(model.coef_[:20]) - objectives(alone)
    assert (excess <= model.dual_gap_[:20] + 1e-16).all()


@pytest.mark.parametrize("n, p", [(60, 8), (60, 30), (30, 70)])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("bounds", [None, (0, None), (0, 0.3)])
def test_copies_and_exact_fits_need_no_solve_of_their_own(n, p, noise, bounds, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    X[:, -3:] = X[:, :3]
    Y = X @ (rng.random((p, 100)) * (rng.random((p, 100)) < 4 / p))
    Y += noise * rng.standard_normal(Y.shape)
    solves, solve = [], select.solve
    monkeypatch.setattr(select, "solve", lambda *given: solves.append(1) or solve(*given))
    model = ConstrainedLeastSquares(bounds=bounds, fit_intercept=False).fit(X, Y)
    assert len(solves) <= 5
    ends = (-np.inf, np.inf) if bounds is None else (0, bounds[1] or np.inf)
    for y, coef in zip(Y.T[:15], model.coef_):
        best = lsq_linear(X, y, ends, method="bvls").x
        assert np.sum((X @ coef - y) ** 2) <= np.sum((X @ best - y) ** 2) * (1 + 1e-6) + 1e-20
    if bounds is None:  # the solution of least norm shares a coefficient among copies
        np.testing.assert_allclose(model.coef_[1:, :3], model.coef_[1:, -3:], atol=1e-9)

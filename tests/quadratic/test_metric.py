"""Reading H: storage, symmetry, definiteness and odd input."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from bands import differences, smoothing
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from proxcy import Banded, Diagonal, scaled_prox
from proxcy import functions as F
from proxcy._quadratic.metric import Dense, Sparse, as_metric


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("b", [0, 1, 2, 3, 4, 7])
def test_band_storage_is_scipys(b, lower):
    rng, n = np.random.default_rng(b), 30
    ab, slope = rng.uniform(-1, 1, (b + 1, n)), rng.standard_normal(n)
    ab[0 if lower else -1] += 2 * b + 2
    expected = scipy.linalg.solveh_banded(ab, -slope, lower=lower)
    if b:
        ab[(-1, -1) if lower else (0, 0)] = np.nan
    H = pickle.loads(pickle.dumps(Banded(ab, lower)))
    for form in (H, H._as_sparse()):
        z = scaled_prox(F.AddLinear(F.Zero(), slope), np.zeros(n), form)
        np.testing.assert_allclose(z, expected, atol=1e-14)


def test_metrics_copy_their_input_and_keep_their_factors():
    ab, d = np.array([[0.0, -1, -1], [2, 2, 2]]), np.ones(3)
    H, diagonal = Banded(ab), Diagonal(d)
    inverse, size = H._inverse, len(pickle.dumps(Banded(ab)))
    ab[:], d[:] = -1, -1
    np.testing.assert_allclose(scaled_prox(F.NonNegative(), [1, -1, 2], H), [1.5, 0, 2.5])
    assert H._inverse is inverse and len(pickle.dumps(H)) == size
    assert pickle.loads(pickle.dumps(diagonal)).d.tolist() == [1, 1, 1]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "lil", "dok", "bsr"])
def test_every_sparse_format_is_read_as_its_band(layout):
    H = smoothing(40, 2, 3.0)
    metric = as_metric(H.asformat(layout), 40)
    assert metric._band.shape == (3, 40)
    assert (metric._as_sparse() != H).nnz == 0


def test_unsorted_duplicate_and_stored_zero_entries():
    data, columns = np.array([-1, 0, 1, 1, 2, -1, 0, 5]), np.array([1, 2, 0, 0, 1, 0, 0, 2])
    H = sp.csr_array((data, columns, [0, 4, 6, 8]), shape=(3, 3))
    assert as_metric(H, 3)._band.tolist() == [[2, 2, 5], [-1, 0, 0]]
    assert H.indices.tolist() == [1, 2, 0, 0, 1, 0, 0, 2] and H.nnz == 8


def ring(n, diagonal):
    shift = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    return diagonal * sp.eye_array(n) - shift - shift.T


def test_the_cheapest_storage_is_chosen():
    assert type(as_metric(smoothing(64, 2, 1.0).toarray(), 64)) is Banded
    assert type(as_metric(np.eye(5), 5)) is Diagonal
    assert type(as_metric(ring(100, 3), 100)) is Dense
    assert type(as_metric(ring(1000, 3), 1000)) is Sparse


@pytest.mark.parametrize(
    "H, cause",
    [
        (0.0, "definite"),
        (-1.0, "negative"),
        (np.nan, "finite"),
        ([1.0, 0.0], "definite"),
        ([1.0, -1.0], "definite"),
        ([[1, 2], [2, 1]], "definite"),
        ([[1, 1], [1, 1]], "definite"),
        ([[2, 1], [0, 2]], "symmetric"),
        ([[2, 0], [1, 2]], "symmetric"),
        ([[2, 1j], [-1j, 2]], "real"),
        (np.ones((2, 3)), "2 x 2"),
        (np.eye(40) + np.eye(40, k=-30), "symmetric"),
        (sp.csr_array([[1, 2], [2, 1]]), "definite"),
        (sp.csr_array([[2, 1], [0, 2]]), "symmetric"),
        (sp.csr_array([[2, np.inf], [np.inf, 2]]), "finite"),
        (differences(50, 1).T @ differences(50, 1), "definite"),
        (differences(864, 3).T @ differences(864, 3) * 12.7, "definite"),
        (differences(147, 2).T @ differences(147, 2) * 0.7, "definite"),
        (ring(1000, 1.9), "definite"),
        (ring(1000, 2), "definite"),
        (ring(1000, 3) + sp.eye_array(1000, k=500), "symmetric"),
    ],
)
def test_h_must_be_symmetric_positive_definite(H, cause):
    with pytest.raises(ValueError, match=f"H.*{cause}"):
        scaled_prox(F.Zero(), np.ones(np.shape(H)[0] if np.ndim(H) else 2), H)


def test_metric_objects_refuse_an_indefinite_matrix():
    for make, values in [(Diagonal, [1, -1]), (Banded, [[0, 2], [1, 1]]), (Banded, [[1, -1]])]:
        with pytest.raises(ValueError, match="positive definite"):
            make(values)


ELEMENTS = st.one_of(st.floats(-4, 4, width=16), st.sampled_from([np.nan, np.inf, 1e30, 1e-30]))
FUNCTIONS = [F.L1(), F.Box(-1, 0.5), F.Simplex(), F.L1Ball(), F.L2Ball(), F.L2(), F.Linf()]


@st.composite
def odd_problems(draw):
    shape = draw(hnp.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=4))
    x = draw(hnp.arrays(float, shape, elements=draw(st.sampled_from([ELEMENTS, st.floats(-4, 4)]))))
    with np.errstate(all="ignore"):
        x = x.astype(draw(st.sampled_from(["f8", "f4", ">f8", "i2", "?"])))
    x = x[::-1].T if x.ndim and draw(st.booleans()) else x
    n = max(x.size, 1)
    dense = np.diag(np.arange(3.0, n + 3)) + np.eye(n, k=1) + np.eye(n, k=-1)
    if draw(st.booleans()):
        i, j = draw(st.integers(0, n - 1)), draw(st.integers(0, n - 1))
        dense[i, j] = dense[j, i] = draw(ELEMENTS)
    form = draw(st.sampled_from(["dense", "strided", "csr", "csc", "malformed"]))
    if form in ("dense", "strided"):
        return x, dense if form == "dense" else np.repeat(dense, 2, axis=1)[:, ::2], dense
    H = sp.csc_array(dense) if form == "csc" else sp.csr_array(dense)
    if form == "malformed" and H.nnz:
        broken = draw(st.sampled_from([H.indices, H.indptr]))
        broken[draw(st.integers(0, len(broken) - 1))] = draw(st.sampled_from([-1, 10**6]))
        return x, H, None
    return x, H, dense


@given(st.sampled_from(FUNCTIONS), odd_problems())
@pytest.mark.filterwarnings("error")
def test_odd_input_gives_the_answer_or_an_error(h, problem):
    x, H, dense = problem
    before = x.copy()
    valid = dense is not None and np.isfinite(dense).all() and np.isfinite(x).all() and x.size
    eigenvalues = np.linalg.eigvalsh(dense) if valid else [0]
    plain = valid and eigenvalues[0] > 1e-6 * eigenvalues[-1]
    try:
        z = scaled_prox(h, x, H, max_iter=2000)
    except (ValueError, UserWarning):
        assert not plain
        return
    assert valid and z.shape == x.shape and h(z) < np.inf
    assert np.array_equal(x, before)
    z, x, step = z.astype(float).ravel(), x.astype(float).ravel(), 1 / eigenvalues[-1]
    moved = h.prox(z + step * dense @ (x - z), step) - z
    assert np.abs(moved).max() <= 1e-5 * max(np.abs(x).max(), 1)

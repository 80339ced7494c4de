"""The shared argument checks."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxcy import _checks

DENSE = np.array([[1.0, 0, 2, 0], [0, 3, 0, 0], [4, 0, 0, 5], [0, 0, 6, 0]])
FORMATS = ["csr", "csc", "bsr", "coo", "dia", "lil", "dok"]


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
@pytest.mark.parametrize("layout", FORMATS)
def test_sound_matrices_pass_unchanged(layout, kind):
    for dense in (DENSE[:3], DENSE[:, :3], np.zeros((2, 3)), DENSE.astype(int)):
        matrix = kind(dense).asformat(layout)
        before = pickle.dumps(matrix)
        assert_array_equal(_checks.matrix(matrix, "A").toarray(), dense)
        assert pickle.dumps(matrix) == before


def test_unsorted_and_duplicate_entries_are_sound():
    matrix = sp.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    assert_array_equal(_checks.matrix(matrix, "A").toarray(), [[2, 0, 4]])
    assert_array_equal(matrix.indices, [2, 0, 2])


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("name", "position", "value"),
    [
        ("indices", 0, -1),
        ("indices", -1, 4),
        ("indptr", 0, 1),
        ("indptr", 1, 99),
        ("indptr", -1, 99),
    ],
)
def test_bad_compressed_indices(layout, name, position, value):
    matrix = sp.csr_array(DENSE).asformat(layout)
    getattr(matrix, name)[position] = value
    with pytest.raises(ValueError, match=f"A is a malformed {layout.upper()}.*{name}"):
        _checks.check_sparse(matrix, "A")


@pytest.mark.parametrize(
    ("layout", "damage"),
    [
        ("csr", lambda m: setattr(m, "data", m.data[:-1])),
        ("csr", lambda m: setattr(m, "indptr", m.indptr[:-1])),
        ("csc", lambda m: setattr(m, "indices", m.indices.astype(float))),
        ("bsr", lambda m: setattr(m, "data", np.ones((len(m.indices), 3, 3)))),
        ("coo", lambda m: m.row.put(0, 4)),
        ("coo", lambda m: m.col.put(0, -1)),
        ("coo", lambda m: setattr(m, "data", m.data[:-1])),
        ("dia", lambda m: setattr(m, "offsets", m.offsets[:-1])),
        ("dia", lambda m: m.offsets.put(0, m.offsets[1])),
        ("dia", lambda m: m.offsets.put(0, -(2**31))),
        ("lil", lambda m: m.rows[0].append(3)),
        ("lil", lambda m: m.rows[0].__setitem__(0, 4)),
        ("dok", lambda m: m._dict.update({(4, 0): 1.0})),
    ],
)
def test_other_malformed_matrices(layout, damage):
    matrix = sp.csr_array(DENSE).asformat(layout)
    damage(matrix)
    with pytest.raises(ValueError, match="A is a malformed"):
        _checks.check_sparse(matrix, "A")


@pytest.mark.parametrize(
    "value",
    [
        ["1"],
        [None],
        [1j],
        [[1], [1, 2]],
        [10**400],
        np.ma.masked_equal([1, 2], 1),
        np.zeros(1, "m8"),
    ],
)
def test_real_array_refuses_what_is_not_real(value):
    with pytest.raises(ValueError, match="^weight "):
        _checks.real_array(value, "weight")

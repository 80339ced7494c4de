"""`Diagonal` and `Banded` from odd arrays wherever they are taken, and nonsense for options."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from odd_data import NONSENSE, disguised, one_of, patiently

from proxcy import Banded, Diagonal, admm, minimize, scaled_prox, trend_filter
from proxcy import functions as F

pytestmark = pytest.mark.filterwarnings("error")
TERMS = [F.Zero(), F.L1(), F.Box(-1, 0.5), F.Simplex(), F.L1Ball(), F.L2Ball(), F.Linf()]
TERMS += [F.TotalVariation(), F.Monotone()]


def odd_metric(draw, rng, n):
    """A call that makes a metric, and its dense matrix. One entry of the storage may be spoilt."""
    reach, lower = draw(one_of([0, 1, 2, 3, 5, 9])), draw(st.booleans())
    band = rng.integers(-2, 3, (reach + 1, n)).astype(float)
    band[0] = 4 * reach + rng.integers(1, 9, n)
    spoilt = draw(st.booleans())
    if spoilt:
        band.flat[rng.integers(band.size)] = draw(one_of([0, -3, 99, 1e30, np.nan, np.inf]))
    dense, ab = np.zeros((n, n)), band.copy()
    for k in range(min(reach + 1, n)):
        dense[range(k, n), range(n - k)] = dense[range(n - k), range(k, n)] = band[k, : n - k]
    if not lower:
        ab = np.array([np.roll(row, k) for k, row in enumerate(band)][::-1])
    if reach == 0 and lower:
        return lambda: Diagonal(ab[0] if spoilt else disguised(draw, ab[0])), dense
    return lambda: Banded(ab if spoilt else disguised(draw, ab), lower), dense


@given(st.data())
def test_metric_objects_give_the_answer_or_an_error(data):
    draw = data.draw
    rng, n = np.random.default_rng(draw(st.integers(0, 999))), draw(one_of([5, 1, 2, 3, 12, 40]))
    make, dense = odd_metric(draw, rng, n)
    x, h = rng.integers(-3, 4, n).astype(float), draw(one_of(TERMS))
    values = np.linalg.eigvalsh(dense) if np.isfinite(dense).all() else [-1, 1]
    plain, use = values[0] > 1e-6 * values[-1], draw(one_of(["prox", "hessian", "metric"]))
    with patiently() as caught:
        try:
            H = pickle.loads(pickle.dumps(make()))
            if use == "prox":
                start = draw(one_of([None, -x, x[::-1]]))
                z = scaled_prox(h, disguised(draw, x), H, x0=start, max_iter=2000)
            else:
                smooth = lambda z: (z - x) @ dense @ (z - x) / 2, lambda z: dense @ (z - x)
                g = F.Smooth(*smooth, (lambda z: H) if use == "hessian" else None)
                more = {"metric": H} if use == "metric" else {}
                z = minimize(g, h, 0 * x, method="proximal_newton", tol=1e-10, max_iter=9, **more).x
        except ValueError:
            assert not plain
            return
    assert values[0] >= -1e-9 * values[-1] and H.shape == (n, n) and np.isfinite(z).all()
    if plain:
        z, step = z.astype(float), 1 / values[-1]
        assert not caught and h.prox(z + step * dense @ (x - z), step) == pytest.approx(z, abs=1e-4)


FIT = F.LeastSquares([[2.0, 1.0], [0.0, 1.0], [1.0, 1.0]], [3.0, 1.0, 0.0])
LIMITS = ["tol", "max_iter"]
CALLS = [
    (minimize, {"g": FIT, "h": F.L1()}, ["x0", "method", "callback", *LIMITS]),
    (minimize, {"g": FIT}, ["step", "accelerated", "restart", "metric", "rho", "relaxation"]),
    (admm, {"f": FIT, "g": F.L1()}, ["x0", "A", "rho", "relaxation", "callback", *LIMITS]),
    (scaled_prox, {"h": F.L1(), "x": [1.0, 2.0], "H": [[2, 1], [1, 2]]}, ["x0", *LIMITS]),
    (trend_filter, {"y": [1.0, 3.0], "lam": 1.0}, ["order", "x", "weights", *LIMITS]),
    (Diagonal, {"d": [1.0]}, []),
    (Banded, {"ab": [[1.0]]}, ["lower"]),
]
# How messages speak of an argument, if not by its name.
CALLED = {"metric": "H", "x0": "x0|shape"}


@given(st.data())
def test_a_nonsense_argument_is_named_or_harmless(data):
    call, arguments, optional = data.draw(one_of(CALLS))
    name, value = data.draw(one_of([*arguments, *optional])), data.draw(one_of(NONSENSE))
    try:
        with patiently(), np.errstate(all="ignore"):
            result = call(**arguments | {name: value})
    except (ValueError, TypeError) as error:
        assert (
            any(word in str(error) for word in CALLED.get(name, name).split("|")) or value is None
        )
    else:
        assert np.isfinite(
            result.shape if isinstance(call, type) else getattr(result, "x", result)
        ).all()

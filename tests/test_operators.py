"""The array operators against exact rational arithmetic and NumPy, and on hard inputs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from twins import OPERATORS, exact_simplex

import proxcy
from proxcy import project_box, project_l1_ball, project_l2_ball, project_simplex, soft_threshold

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
every_operator = pytest.mark.parametrize("name", OPERATORS)
BATCHED = ["project_simplex", "project_l1_ball", "project_l2_ball"]


@every_operator
@both_precisions
def test_matches_its_twin_at_every_length(name, dtype):
    rng = np.random.default_rng(0)
    for n in [*range(1, 70), 511, 512, 513, 2049]:
        x = (rng.standard_normal(n) * rng.choice([1e-3, 0.1, 10])).astype(dtype)
        z = getattr(proxcy, name)(x, 0.5)
        assert z.dtype == dtype
        expected = OPERATORS[name](x.astype(float), 0.5)
        assert_allclose(z, expected, rtol=4 * np.finfo(dtype).eps, atol=1e-16)
        assert_array_equal(z == 0, expected == 0)
        assert not np.signbit(z[z == 0]).any()


def layouts(x):
    yield np.asfortranarray(x)
    yield np.repeat(x, 2, axis=1)[:, ::2]
    yield x[::-1].copy()[::-1]
    yield x.transpose(1, 0, 2).copy().transpose(1, 0, 2)
    unaligned = np.empty(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    unaligned[...] = x
    yield unaligned


@every_operator
@both_precisions
def test_any_layout_axis_and_out(name, dtype):
    x = np.random.default_rng(0).standard_normal((3, 4, 5)).astype(dtype)
    operator, twin = getattr(proxcy, name), OPERATORS[name]
    for axis in (0, 1, -1, None) if name in BATCHED else (None,):
        options = {"axis": axis} if name in BATCHED else {}
        if axis is None:
            expected = twin(x.ravel().astype(float), 0.5).reshape(x.shape)
        else:
            expected = np.apply_along_axis(twin, axis, x.astype(float), 0.5)
        for source in (x.copy(), *layouts(x)):
            for out in (None, np.empty_like(x), *layouts(0 * x), source):
                assert_array_equal(source, x)
                z = operator(source, 0.5, out=out, **options)
                assert out is None or z is out
                assert_allclose(z, expected, atol=4 * np.finfo(dtype).eps)


@every_operator
def test_any_array_like(name):
    operator, x = getattr(proxcy, name), np.array([1.0, 0.0, 1.0])
    for other in ([1, 0, 1], x > 0, x.astype(">f8"), x.astype(np.float16), x.astype(object)):
        assert operator(other, 0.5).dtype == np.float64
        assert_array_equal(operator(other, 0.5), operator(x, 0.5))
    assert operator(x.astype(">f4"), 0.5).dtype == np.float32
    assert operator(np.empty((0, 3)), 0.5).shape == (0, 3)


def test_array_parameters_broadcast_and_may_be_the_output():
    x = np.asfortranarray(np.random.default_rng(0).standard_normal((4, 3)))
    levels = np.array([0.0, 0.5, np.inf])
    assert_array_equal(soft_threshold(x, levels), x - np.clip(x, -levels, levels))
    assert_array_equal(project_box(x, -levels, 0.25), np.clip(x, -levels, 0.25))
    shared = np.array([3.0, 2.0, 1.0, 0.0])
    assert_array_equal(soft_threshold([5, 5, 5], shared[:3], out=shared[1:]), [2, 3, 4])


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        ([0, 0.5, 1], [0, 0.25, 0.75]),
        (np.float32([1.4e8, 1.6e8]), [0, 1]),
        ([1e300, 1e300, -1e308], [0.5, 0.5, 0]),
        ([-1.7e308, 1.7e308], [0, 1]),
        ([-np.inf, 0.5, -np.inf, 0], [0, 0.75, 0, 0.25]),
        ([-3, 0.5], [0, 1]),
        ([0.1, 0.2], [0.45, 0.55]),
    ],
)
def test_known_simplex_projections(x, expected):
    assert_allclose(project_simplex(x), expected, rtol=1e-15)


@pytest.mark.parametrize("operator", [project_l1_ball, project_l2_ball, proxcy.project_linf_ball])
def test_balls_leave_inner_points_alone(operator):
    for x in ([0.1, 0.2], [0.0, 0.0], [1e-200, -1e-320]):
        assert_array_equal(operator(x), x)
    assert_array_equal(operator([1e308, -1e308], np.inf), [1e308, -1e308])
    assert_array_equal(operator([1.0, -2.0], 0), [0, 0])


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e200, 4e307])
def test_extreme_scales(scale):
    x = scale * np.array([3.0, -4.0])
    assert_allclose(project_l2_ball(x, scale), [0.6 * scale, -0.8 * scale], rtol=1e-12)
    assert_allclose(project_l1_ball(x, 3 * scale), [scale, -2 * scale], rtol=1e-12)
    assert_allclose(project_simplex(np.full(8, scale), 4 * scale), scale / 2, rtol=1e-12)
    if scale > 1:
        assert_allclose(project_l2_ball(x, 1e-200), [6e-201, -8e-201])


def awkward_orders(n):
    noise = np.random.default_rng(0).standard_normal(n)
    return {
        "sorted": np.sort(noise),
        "reversed": np.sort(noise)[::-1],
        "equal": np.full(n, 0.1),
        "nearly tied": 1 + 1e-15 * noise,
        "ramp": np.linspace(0, 1, n),
        "geometric": 0.999 ** np.arange(n)[::-1],
        "spike": np.append(1e-7 * (1 + 0.1 * noise[1:]), 0.5),
        "offset": 1e15 + np.round(noise),
        "masked": np.where(np.arange(n) < n // 2, -1e300, noise / n),
    }


@pytest.mark.parametrize("order", awkward_orders(2))
def test_awkward_orders(order):
    x = awkward_orders(5000)[order]
    assert_allclose(project_simplex(x, 0.7), exact_simplex(x, 0.7), rtol=1e-13, atol=1e-19)
    # Quadratic work would not finish at this length.
    x = awkward_orders(300_000)[order]
    reach = min(0.7, np.abs(x).sum())
    for z, total in ((project_simplex(x, 0.7), 0.7), (project_l1_ball(x, 0.7), reach)):
        assert np.abs(z).sum() == pytest.approx(total, rel=2e-13)


def test_large_batches_equal_their_rows():
    x = np.random.default_rng(0).standard_normal((3001, 200))
    for name in BATCHED:
        operator = getattr(proxcy, name)
        assert_array_equal(operator(x)[::500], [operator(row) for row in x[::500]])


def test_large_arrays_are_cut_into_pieces_correctly():
    x = np.random.default_rng(0).standard_normal((1001, 997))
    levels = np.abs(x[::-1])
    assert_array_equal(soft_threshold(x, 0.5), x - np.clip(x, -0.5, 0.5))
    assert_array_equal(project_box(x.T, -0.5, levels.T), np.clip(x, -0.5, levels).T)


@every_operator
@pytest.mark.parametrize("shape", [(3,), (40,), (2000,), (3000, 200)])
def test_nan_passes_through_or_raises(name, shape):
    for position in (0, -1):
        x = np.ones(shape)
        x.flat[position] = np.nan
        if name in BATCHED:
            with pytest.raises(ValueError, match="x must .*NaN"):
                getattr(proxcy, name)(x, out=x)
            assert np.nansum(x) == x.size - 1
        else:
            assert_array_equal(np.isnan(getattr(proxcy, name)(x, 0.5)), np.isnan(x))


@every_operator
def test_bad_out_and_complex_input(name):
    operator, base = getattr(proxcy, name), np.arange(6.0)
    x = base[:3]
    repeated = np.lib.stride_tricks.as_strided(np.zeros(1), (3,), (0,))
    bad = [np.empty(4), np.empty(3, np.float32), [0.0] * 3, base[1:4], x[::-1], repeated]
    for out in (*bad, np.broadcast_to(0.0, 3)):
        with pytest.raises((ValueError, TypeError), match="^out "):
            operator(x, 0.5, out=out)
    assert_array_equal(base, np.arange(6.0))
    operator(base[::2], 0.5, out=base[1::2])
    with pytest.raises(ValueError, match="^x must hold real"):
        operator(x + 0j, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: soft_threshold(np.ones(2), -1.0), "threshold must be non-negative"),
        (lambda: soft_threshold(np.ones(2), np.nan), "threshold must be a number"),
        (lambda: soft_threshold([1, 2], [1, 2, 3]), "threshold has shape"),
        (lambda: project_box([1, 2], [0, 2], 1), "lower must not be above upper.*index 1"),
        (lambda: project_box([1, 2], np.nan), "lower must be a number"),
        (lambda: project_simplex([1, 2], -1), "total must be non-negative"),
        (lambda: project_simplex([-np.inf] * 2), "a finite entry"),
        (lambda: project_simplex([np.inf, 0]), r"\+inf"),
        (lambda: project_simplex([]), "no entries"),
        (lambda: project_simplex(np.float32([1]), 1e39), "total"),
        (lambda: project_simplex([1, 2], axis=1), "axis 1"),
        (lambda: project_l1_ball([1, 2], -1), "radius must be non-negative"),
        (lambda: project_l2_ball([1, 2], [1, 2]), "radius must be a single number"),
        (lambda: project_l2_ball([1, -np.inf]), "x must be finite"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Being a good guest: Ctrl-C, threads and processes, leaks, and a machine with little memory."""

import gc
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from building import correlated_data
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import proxcy
from proxcy._numerics import costs, memory

SOLVERS = ["proximal_newton", "proximal_gradient", "admm"]
SIMPLEX = {"bounds": (0, None), "sum_to": 1}


def assorted_fits(n, p):
    X, y = correlated_data(n, p)
    fits = [(proxcy.Lasso(0.05, solver=solver), X, y) for solver in SOLVERS]
    fits += [(proxcy.ConstrainedLeastSquares(solver=solver, **SIMPLEX), X, y) for solver in SOLVERS]
    return fits + [
        (proxcy.ElasticNet(0.05), sp.csr_array(np.maximum(X, 1) - 1), y),
        (proxcy.ConstrainedLeastSquares(**SIMPLEX), X[:, :6], X[:, 6:]),
        (proxcy.SparseLogisticRegression(0.02), X, y > 0),
        (proxcy.GroupLasso(0.1, groups=2), X, y),
        (proxcy.LassoCV(cv=2, alphas=4, eps=0.1), X, y),
    ]


@pytest.mark.parametrize("where", ["threads", "processes"])
def test_concurrent_fits_equal_serial_ones_bit_for_bit(where):
    fits = assorted_fits(6000, 120)
    serial = [clone(model).fit(X, y) for model, X, y in fits]
    if where == "threads":
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(lambda fit: clone(fit[0]).fit(*fit[1:]), fits))
    else:
        together = Parallel(2)(delayed(model.fit)(X, y) for model, X, y in fits)
    for one, other in zip(serial, together):
        assert_array_equal(one.coef_, other.coef_)


@pytest.mark.filterwarnings("ignore:.*_clear_type_cache:DeprecationWarning")
def test_repeated_fits_leak_nothing():
    fits = assorted_fits(20, 10)

    def held_after(rounds):
        for model, X, y in fits * rounds:
            model.fit(X, y)
        gc.collect()
        sys._clear_type_cache()  # it keeps the names of recent look-ups alive
        return tracemalloc.get_traced_memory()[0], sys.getrefcount(fits[0][1])

    tracemalloc.start()
    try:
        (before, references), (after, references_after) = held_after(10), held_after(30)
    finally:
        tracemalloc.stop()
    # One small array lost by any one of the estimators would be 30 times 200 bytes.
    assert after - before < 6000 and references_after == references


ENDLESS = {
    "proximal gradient": "proxcy.Lasso(1e-9, solver='proximal_gradient', **forever).fit(X, y)",
    "folds": "proxcy.LassoCV(eps=1e-9, solver='proximal_gradient', **forever).fit(X, y)",
    "many targets": "proxcy.ConstrainedLeastSquares(monotone='increasing').fit(X, wide())",
}


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_a_long_solve():
    """How soon it does is measured by bench/interrupts.py."""
    script = f"""
import signal, threading, numpy as np, proxcy
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
X, y = rng.standard_normal((300, 400)).cumsum(1).cumsum(1).cumsum(1), rng.standard_normal(300)
wide = lambda: rng.standard_normal((300, 20000))
forever = dict(tol=0, max_iter=10**9)
proxcy.Lasso, proxcy.LassoCV, proxcy.ConstrainedLeastSquares
for name, solve in {ENDLESS!r}.items():
    solve = compile(solve, name, "exec")
    threading.Timer(0.5, print, ["running", name], dict(flush=True)).start()
    try:
        exec(solve)
    except KeyboardInterrupt:
        print("interrupted", proxcy.Lasso(1e9).fit(X, y).converged_, flush=True)
"""
    with subprocess.Popen(
        [sys.executable, "-Pc", script], stdout=subprocess.PIPE, text=True
    ) as run:
        watchdog = threading.Timer(60, run.kill)
        watchdog.start()
        try:
            for name in ENDLESS:
                assert run.stdout.readline() == f"running {name}\n"
                run.send_signal(signal.SIGINT)
                assert run.stdout.readline() == "interrupted True\n", name
            assert run.stdout.read() == "" and run.wait() == 0
        finally:
            watchdog.cancel()
            run.kill()


SPARSE_FACTORS = """
import gc, signal, threading, psutil, numpy as np, scipy.sparse as sp, scipy.sparse.linalg
from proxcy.functions import Quadratic
line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(90, 90))
H = sp.kronsum(line, line).tocsc()
x = np.ones(H.shape[0])

def held_after(calls):
    for _ in range(calls):
        Quadratic(H).prox(x)
    gc.collect()
    return psutil.Process().memory_info().rss

before = held_after(3)
assert held_after(8) - before < 1.5e7  # One factor takes about 4 MB.
kept = Quadratic(H)
kept.prox(x)

def interrupted_splu(*arguments, splu=scipy.sparse.linalg.splu, **options):
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    return splu(*arguments, **options)

signal.signal(signal.SIGINT, signal.default_int_handler)
scipy.sparse.linalg.splu = interrupted_splu
short = line.tocsr()[:22, :22]
try:
    Quadratic(sp.kronsum(sp.kronsum(short, short), short)).prox(np.ones(22**3))
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(
    os.name != "posix" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="sends SIGINT and measures memory, which AddressSanitizer holds back",
)
def test_sparse_factors_are_freed_and_ctrl_c_inside_one_leaves_a_clean_exit():
    command = [sys.executable, "-Pc", SPARSE_FACTORS]
    run = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (run.returncode, run.stdout, run.stderr) == (0, "interrupted\n", "")


def peak_of_fit(model, X, y):
    tracemalloc.start()
    try:
        model.fit(X, y)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "model",
    [
        proxcy.ElasticNet(1, l1_ratio=0),
        proxcy.ElasticNet(1, l1_ratio=0.001),
        proxcy.ElasticNet(1, l1_ratio=0, positive=True),
        proxcy.SparseLogisticRegression(1, l1_ratio=0),
    ],
    ids=repr,
)
def test_descent_on_most_columns_does_not_copy_a_c_ordered_x(model, monkeypatch):
    monkeypatch.setattr(memory, "SMALL_COPY", 5e5)
    monkeypatch.setattr(costs, "dual_newton", lambda *_: np.inf)
    X, y = correlated_data(100, 5000, rho=0)
    by_rows, by_columns = (clone(model).set_params(tol=1e-10) for _ in range(2))
    in_place = peak_of_fit(by_columns, np.asfortranarray(X), 1.0 * (y > 0))
    assert peak_of_fit(by_rows, np.ascontiguousarray(X), 1.0 * (y > 0)) < in_place + X.nbytes / 4
    assert by_rows.converged_ and np.mean(by_rows.coef_ != 0) > 0.4
    assert_allclose(by_rows.coef_, by_columns.coef_, atol=1e-3 * np.abs(by_rows.coef_).max())


def test_newton_on_the_dual_does_not_copy_a_c_ordered_x(monkeypatch):
    monkeypatch.setattr(memory, "SMALL_COPY", 5e5)
    monkeypatch.setattr(costs, "dual_newton", lambda *_: 0.0)
    X, y = correlated_data(300, 25000, rho=0)
    model = proxcy.SparseLogisticRegression(1, l1_ratio=0).fit(X[:, :500], y > 0)
    assert peak_of_fit(model, np.ascontiguousarray(X), y > 0) < X.nbytes / 4
    assert model.converged_


@pytest.mark.parametrize("order, total", [("C", None), ("F", 1.0)])
def test_admm_on_wide_data_does_not_copy_x(order, total, monkeypatch):
    monkeypatch.setattr(memory, "SMALL_COPY", 2e6)
    X, y = correlated_data(250, 3000, rho=0)
    model = proxcy.ConstrainedLeastSquares(1, 0, sum_to=total, solver="admm", fit_intercept=False)
    assert peak_of_fit(model, np.asarray(X, order=order), y) < X.nbytes
    gradient = X.T @ (X @ model.coef_ - y) / len(y) + model.coef_
    multiplier = 0 if total is None else gradient.mean()
    assert model.converged_ and np.abs(gradient - multiplier).max() < 1e-3 * model.coef_.max()


V1, V2 = "memory.limit_in_bytes", "memory.max"
CONTROL_GROUPS = {
    "version 2, nested": ("0::/a/b", "", {f"a/b/{V2}": 5, f"a/{V2}": 7, f"c/{V2}": 1}),
    "version 2, an ancestor": ("0::/a/b", "", {f"a/b/{V2}": "max", f"a/{V2}": 5}),
    "version 2, a namespace": ("0::/", "", {V2: 5, f"a/{V2}": 1}),
    "version 1, nested": (
        "5:cpu:/c\n4:blkio,memory:/a:b\n0::/",
        "",
        {f"memory/a:b/{V1}": 5, f"memory/{V1}": 2**63 - 4096, f"memory/c/{V1}": 1},
    ),
    "version 1, a container's part of the tree": (
        "4:memory:/box/a",
        "36 32 0:33 /box /sys/fs/cgroup/memory ro master:1 - cgroup cgroup rw,memory",
        {f"memory/a/{V1}": 5, f"memory/{V1}": 7},
    ),
    "mounted elsewhere": (
        "0::/a",
        "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw",
        {f"unified/a/{V2}": 5},
    ),
    "no list of groups": (None, None, {V2: 5}),
}


@pytest.mark.skipif(os.name != "posix", reason="control groups have POSIX paths")
@pytest.mark.parametrize("name", CONTROL_GROUPS)
def test_the_tightest_limit_of_the_process_s_control_groups_is_found(name, tmp_path):
    groups, mounts, limits = CONTROL_GROUPS[name]
    files = {f"sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    if groups is not None:
        files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for path, content in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert min(memory._group_limits(tmp_path)) == 5


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 2e7)


@pytest.mark.parametrize(
    "keywords", [{}, {"sum_to": 1}, {"l2_radius": 0.1}, {"monotone": "increasing"}]
)
def test_a_fit_that_outgrows_memory_takes_a_leaner_method(keywords, little_memory):
    X, y = correlated_data(15, 1200, rho=0)
    model = proxcy.ConstrainedLeastSquares(0.5, l1_ratio=0, **keywords)
    assert peak_of_fit(model, X, y) < 8 * 1200**2 and model.converged_


CAPPED = """
import resource, numpy as np, scipy.sparse as sp, proxcy
from proxcy import ConstrainedLeastSquares as Model, admm, minimize
from proxcy.functions import *
rng, p = np.random.default_rng(0), 20000
X, y, v = rng.standard_normal((20, p)), rng.standard_normal(20), rng.standard_normal(p)
summed = sp.vstack([sp.eye_array(p), np.ones((1, p))])
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 10**9,) * 2)  # One p x p array takes 3.2 GB.

for solver in ("auto", "proximal_gradient", "admm"):
    assert Model(1.0, 0.0, sum_to=1, solver=solver).fit(X, y).converged_
assert minimize(LeastSquares(X, y) + SquaredL2(1e3) + Huber(), L1()).success
assert admm(LeastSquares(X, y) + SquaredL2(1e3), Linf()).success
for g in (Logistic(X, y > 0), LeastSquares(summed, np.append(v, 0))):
    z = g.prox(v, 1e-3)
    assert np.allclose(z + 1e-3 * g.gradient(z), v)
z = Polyhedron(X, y, lower=0).prox(v)
assert z.min() == 0 and (X @ z - y).max() < 1e-9
for call in (
    lambda: Model(sum_to=1, solver="proximal_newton").fit(X, y),
    lambda: minimize(LeastSquares(X, y) + Huber(), L1(), method="proximal_newton"),
    lambda: admm(LeastSquares(X, y), L2(), A=summed),
):
    try:
        call()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs a cap on the address space, of which AddressSanitizer takes terabytes",
)
def test_under_a_real_cap_a_solve_is_lean_or_refuses_with_the_size():
    settings = os.environ | {"OMP_NUM_THREADS": "1"}  # Each thread reserves address space.
    output = subprocess.check_output([sys.executable, "-Pc", CAPPED], env=settings, text=True)
    assert output.count("needs about") == 3


def test_a_forced_solver_that_outgrows_memory_refuses_and_gives_the_size(little_memory):
    model = proxcy.ConstrainedLeastSquares(sum_to=1, solver="proximal_newton")
    with pytest.raises(MemoryError, match=r"1200 features needs about 0\.08\d* GB.*admm"):
        model.fit(*correlated_data(15, 1200))

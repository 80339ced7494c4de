"""Measures the numbers of ``proxcy/_numerics/costs.py`` again: ``python bench/calibrate.py``.

Run it on a quiet machine. Each line gives the number in use beside the one measured here, both in
entries of a pass over a dense X that does not fit the cache. Only a factor over two matters.
"""

import time
import timeit
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from harness import fastest
from threadpoolctl import threadpool_limits

from proxcy._datafits.least_squares import LeastSquaresFit
from proxcy._datafits.losses import LogisticLoss
from proxcy._designs import Design, make_design
from proxcy._designs.dense import DenseDesign
from proxcy._numerics import costs
from proxcy._numerics.programs.system import System, stacked
from proxcy._numerics.threads import parallel_map
from proxcy._quadratic.dense import DenseModel
from proxcy._solvers.driver import Options
from proxcy._solvers.proximal_newton import ProximalNewton
from proxcy._terms.terms import Terms

RNG = np.random.default_rng(0)
Timings = Iterator[tuple[str, float]]


def seconds(run: Callable[[], object]) -> float:
    """The least processor time of a few runs, which other programs disturb less than the clock."""
    return min(timeit.repeat(run, timer=time.process_time, repeat=5, number=1))


def pass_time(design: Design) -> float:
    vector = RNG.normal(size=design.n_samples)
    return seconds(lambda: design.rmatvec(vector))


def gram_time(design: Design, start: int = 0) -> float:
    weights = np.ones(design.n_samples)
    return seconds(lambda: design.gram(weights, start))


def sparse(n: int, p: int, per_sample: int) -> Design:
    samples = np.repeat(np.arange(n), per_sample)
    entries = RNG.normal(size=len(samples)), (samples, RNG.integers(p, size=len(samples)))
    return make_design(sp.csc_array(entries, (n, p)))


def lasso_terms(size: int, weight: float) -> Terms:
    return Terms(np.full(size, weight), np.zeros(size), *np.outer([-np.inf, np.inf], np.ones(size)))


def dense_products(X: np.ndarray) -> Timings:
    n, p = X.shape
    by_columns, by_rows = make_design(X), DenseDesign.wrap(np.ascontiguousarray(X))
    some = np.sort(RNG.choice(p, p // 16, replace=False))
    vectors = RNG.normal(size=(24, n))
    room = np.empty((n, p), order="F")
    yield "GRAM_PRODUCT", gram_time(by_columns.take(np.arange(600))) / (n * 600**2 / 2)
    yield "BLOCK_PRODUCT", seconds(lambda: by_columns.rmatmat(vectors)) / (len(vectors) * X.size)
    yield "GATHERED", pass_time(by_rows.take(some)) / (n * len(some))
    yield "DENSE_TRANSPOSE", seconds(lambda: by_rows.copy_columns(room)) / X.size


def sparse_products() -> Timings:
    n, per_sample = 40000, 25
    long_columns = pass_time(design := sparse(n, 1000, per_sample))
    yield "INDEXED", long_columns / (n * per_sample)
    yield "SPARSE_COLUMN", (pass_time(sparse(n, 300000, per_sample)) - long_columns) / 300000
    yield "SPARSE_ROW", gram_time(design, design.n_features - 1) / (n * per_sample)
    thin = sparse(10 * n, 100, 2)
    yield "SPARSE_TRANSPOSE", (gram_time(thin) - gram_time(thin, thin.n_features - 1)) / (20 * n)


def sweep_time(X: np.ndarray) -> float:
    fit = LeastSquaresFit(make_design(X), RNG.normal(size=len(X)))
    point, zeros = fit.evaluate(np.zeros(X.shape[1])), np.zeros(X.shape[1])
    sweeper, model = fit.matrix_free(point).sweeper, (*lasso_terms(len(zeros), 0.0).arrays, zeros)
    gradient = fit.gradient(point)
    return seconds(lambda: sweeper.sweep(*model, gradient, 0 * zeros, np.zeros(len(X)), False))


def descent(X: np.ndarray) -> Timings:
    yield "SWEEP", sweep_time(X) / X.size
    yield "COORDINATE", sweep_time(np.asfortranarray(RNG.normal(size=(4, 10**5)))) / 10**5
    eta = RNG.normal(size=10**5)
    loss = LogisticLoss(1.0 * (eta > 0)).kernel()
    yield "LOSS", seconds(lambda: (loss.values(eta), loss.derivatives(eta))) / len(eta)


def blocks(size: int = 800) -> Timings:
    root = RNG.normal(size=(2 * size, size))
    hessian = root.T @ root
    yield "FACTOR", seconds(lambda: scipy.linalg.cholesky(hessian, check_finite=False)) / size**3
    flat = make_design(root[:2])
    weights = np.ones(2)
    yield "BLOCK_ENTRY", seconds(lambda: DenseModel(flat.gram(weights).copy())) / size**2
    model, terms = DenseModel(hessian), lasso_terms(size, 0.0)
    start, gradient = np.zeros(size), RNG.normal(size=size)
    yield "BLOCK_SOLVE", seconds(lambda: model.solve(terms, start, gradient)) / size**2


def step_time(hessian: Any) -> tuple[float, System]:
    """One factorisation, with the two solves that go with it."""
    system = System(stacked([hessian], hessian.shape[0]))
    diagonal, vector = system.matrix.own.copy(), np.ones(system.size)

    def step() -> None:
        diagonal[0] += 1  # or the last factor would be kept
        system.factorise(diagonal)
        for _ in range(2):
            system.solve(vector, np.empty(system.size))

    return seconds(step), system


def sparse_factors() -> Timings:
    taken, system = step_time(1 + 1000 * np.eye(1500))
    yield "FACTOR_PRODUCT", taken / system.shape.products
    taken, system = step_time(sp.block_diag([1 + np.eye(8)] * 10**4, "csr"))
    yield "FACTOR_ENTRY", taken / system.shape.stored


def overheads() -> Timings:
    fit = LeastSquaresFit(make_design(RNG.normal(size=(20, 5))), RNG.normal(size=20))
    terms = lasso_terms(5, 0.01)
    yield "PYTHON_STEP", seconds(lambda: ProximalNewton(fit, terms).solve(terms, Options())) / 2
    # Two pieces pay once each takes as long as waking a thread and waiting for it.
    ones = np.ones(costs.CACHED_BLOCK)
    alone = seconds(lambda: np.sqrt(ones))
    yield "THREAD_GRAIN", fastest(lambda: parallel_map(np.sqrt, [ones, ones], 2), 0.1)[0] - alone


def main() -> None:
    X = np.asfortranarray(RNG.normal(size=(2000, 4000)))
    with threadpool_limits(1):
        unit = pass_time(make_design(X)) / X.size
        print(f"one entry of a pass: {unit * 1e9:.2f} ns\n{'':18}{'in use':>10}{'measured':>10}")
        products = dense_products(X), sparse_products(), descent(X)
        for timings in (*products, blocks(), sparse_factors(), overheads()):
            for name, taken in timings:
                print(f"{name:18}{getattr(costs, name):10.3g}{taken / unit:10.3g}", flush=True)


if __name__ == "__main__":
    main()

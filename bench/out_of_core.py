"""Fits on two Dask workers that are capped at 1 GB each.

``python bench/out_of_core.py large`` fits 8 GB of rows, generated anew on every pass, and counts
the passes. ``python bench/out_of_core.py race`` times a logistic lasso against dask-glm, to the
same accuracy, on rows that the workers hold in memory.
"""

import argparse
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from harness import ACCURACY, installed
from scipy.special import expit

import proxcy as px

FEATURES = 100
HEIGHT = 50_000  # rows in a block: 40 MB
ALPHA = 0.005
TRUTH = np.where(np.arange(FEATURES) % 10 == 0, np.cos(np.arange(FEATURES)), 0.0)


def generate(log, block_id=None):
    """A block of features, neighbours correlated, with a noisy linear score as a last column."""
    with open(log, "a") as file:
        file.write(".")
    rng = np.random.default_rng(block_id[0])
    table = rng.random((FEATURES + 1, HEIGHT))
    table -= 0.5
    for j in range(FEATURES):
        table[j] *= np.sqrt(12 * 0.75)
        table[j] += 0.5 * table[j - 1] if j else 0
    table[-1] = TRUTH @ table[:-1] + rng.logistic(size=HEIGHT)
    return table.T


def rows(gigabytes, log):
    count = max(round(gigabytes * 1e9 / (8 * FEATURES * HEIGHT)), 2)
    chunks = (HEIGHT,) * count, (FEATURES + 1,)
    table = da.map_blocks(partial(generate, log), chunks=chunks, meta=np.empty((0, 0)))
    return table[:, :-1], table[:, -1]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def clocks(client):
    """The time, and the CPU time of all processes, which a busy machine disturbs less."""
    busy = time.process_time() + sum(client.run(time.process_time).values())
    return np.array([time.perf_counter(), busy])


def large(client, gigabytes, log):
    X, score = rows(gigabytes, log)
    print(f"{X.shape[0]:,} x {X.shape[1]}: {X.nbytes / 1e9:.1f} GB in {X.npartitions} blocks")
    workers = client.run(peak_megabytes).keys()
    for model, y in [
        (px.Lasso(ALPHA), score),
        (px.LassoCV(), score),
        (px.SparseLogisticRegression(ALPHA), score > 0),
    ]:
        log.write_text("")
        start = time.perf_counter()
        model.fit(X, y)
        print(
            f"{type(model).__name__:26}{time.perf_counter() - start:7.1f} s"
            f"{log.stat().st_size / X.npartitions:6.1f} passes   gap {model.dual_gap_:.1e}   "
            f"farthest from the truth {np.abs(model.coef_ - TRUTH).max():.3f}",
            flush=True,
        )
    peaks = client.run(peak_megabytes)
    print(f"Peak memory of the workers: {[round(peak) for peak in peaks.values()]} MB")
    print(f"Workers restarted: {len(workers - peaks.keys())}")


def race(client, gigabytes, log, cap):
    """There is no intercept, because dask-glm would penalise it."""
    if not installed("dask_glm"):
        return
    from dask_glm import algorithms

    X, score = rows(gigabytes, log)
    X, y = client.persist([X.map_blocks(np.ascontiguousarray), (score > 0).astype(float)])
    n, local, labels = X.shape[0], X.compute(), y.compute()
    model = px.SparseLogisticRegression(ALPHA, fit_intercept=False)

    def objective(coef):
        eta = local @ coef
        return -np.log(expit((2 * labels - 1) * eta)).mean() + ALPHA * np.abs(coef).sum()

    best = objective(model.set_params(tol=1e-12).fit(local, labels).coef_[0])

    def time_to_accuracy(name, solve, ladder):
        """The time of the first setting that gets there, and otherwise of the last one tried."""
        solve(ladder[0])  # the workers import the library
        for setting in ladder:
            start = clocks(client)
            coef = solve(setting)
            (seconds, busy), excess = clocks(client) - start, objective(coef) / best - 1
            times = f"{seconds:8.2f} s{busy:8.2f} s of CPU"
            print(f"  {name:20}{setting:8g}{times}   excess {excess:.1e}", flush=True)
            if excess <= ACCURACY or seconds > cap:
                break
        return seconds, excess <= ACCURACY

    print(f"{n:,} x {FEATURES} in {X.npartitions} blocks")
    peer = {"lamduh": ALPHA * n, "regularizer": "l1", "normalize": False}
    ours, reached = time_to_accuracy(
        "proxcy, tol", lambda tol: model.set_params(tol=tol).fit(X, y).coef_[0], [1e-6]
    )
    assert reached
    peers = {
        "proximal_grad": time_to_accuracy(
            "proximal_grad, tol",
            lambda tol: algorithms.proximal_grad(X, y, tol=tol, max_iter=1000, **peer),
            [1e-1, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10],
        ),
        # Its default rho of 1 is far too small for a summed loss; this one matches the curvature.
        "admm": time_to_accuracy(
            "admm, max_iter",
            lambda count: algorithms.admm(
                X, y, rho=HEIGHT / 10, max_iter=count, abstol=0, reltol=0, **peer
            ),
            [1, 8, 12, 18, 27, 40, 60, 90],
        ),
    }
    for name, (seconds, reached) in peers.items():
        print(f"dask-glm {name} / proxcy: {'' if reached else 'more than '}{seconds / ours:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["large", "race"])
    parser.add_argument("--gigabytes", type=float, help="8 for large and 0.4 for race by default")
    parser.add_argument("--cap", type=float, default=30, help="seconds at which a peer is stopped")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="1GB",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        log = Path(folder) / "reads"
        if options.part == "large":
            large(client, options.gigabytes or 8, log)
        else:
            race(client, options.gigabytes or 0.4, log, options.cap)


if __name__ == "__main__":
    main()

"""Fits on two worker processes."""

import multiprocessing
import os
from multiprocessing import forkserver

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier

import proxcy as px

MODELS = [
    px.Lasso(0.02, tol=1e-10),
    px.LassoCV(alphas=10, tol=1e-10),
    px.ConstrainedLeastSquares(bounds=(0, None), sum_to=1, tol=1e-10),
    px.SparseLogisticRegression(0.01, tol=1e-10),
]


def start_method():
    """Where it can, import once for all the workers what would take each of them seconds."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    forkserver.set_forkserver_preload(["distributed", "dask.array", "sklearn.metrics"])
    forkserver.ensure_running()
    return "forkserver"


@pytest.fixture(scope="module")
def client():
    worker = {"multiprocessing-method": start_method(), "profile.enabled": False}
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({f"distributed.worker.{key}": value for key, value in worker.items()}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=local, **settings
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def problem(model, mean):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 15))
    y = X[:, :4] @ [0.6, 0.3, -0.4, 0.1] + rng.logistic(size=len(X))
    return X + mean, y > 0.5 if is_classifier(model) else y


@pytest.mark.parametrize("mean", [0, 1e4])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_equals_the_fit_in_memory(client, model, mean):
    X, y = problem(model, mean)
    lazy = da.from_array(X, (450, -1))
    found, wanted = clone(model).fit(lazy, da.from_array(y, 700)), clone(model).fit(X, y)
    assert_allclose(found.coef_, wanted.coef_, atol=1e-9)
    method = "decision_function" if is_classifier(model) else "predict"
    assert_allclose(getattr(found, method)(lazy).compute(), getattr(wanted, method)(X), atol=1e-8)


def test_losing_a_worker_changes_no_bit(client, tmp_path):
    model = MODELS[-1]
    X, y = problem(model, 1e4)
    blocks = da.from_array(X, (200, -1)).persist()
    wanted = clone(model).fit(blocks, y)
    reads, test = tmp_path / "reads", os.getpid()

    def read(block, block_id=None):
        """Ends the worker that reads one block for the third time, in the middle of the fit."""
        if block_id == (5, 0) and os.getpid() != test:
            with reads.open("a") as file:
                file.write(".")
            if reads.read_text() == "...":
                os._exit(1)
        return block

    def workers():
        return set(client.run(os.getpid).values())

    before = workers()
    found = clone(model).fit(blocks.map_blocks(read, meta=X[:0]), y)
    assert len(reads.read_text()) > 3 and len(before - workers()) == 1
    assert_array_equal(found.coef_, wanted.coef_)
    assert_array_equal(found.intercept_, wanted.intercept_)

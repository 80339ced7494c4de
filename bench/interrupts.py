"""How soon Ctrl-C stops a long solve: ``python bench/interrupts.py``. POSIX only."""

import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import problems
import scipy.sparse as sp
from harness import in_child, report

import proxcy
from proxcy import functions

rng = np.random.default_rng(0)
X = problems.correlated(6000, 5000, 0.99, rng)
y = problems.response(X, 2000, rng)
walk = rng.standard_normal(4 * 10**6).cumsum()
stiff = sp.identity(len(walk)) + 1e6 * (D := problems.differences(len(walk), 2)).T @ D
cuts = {"A_ub": rng.standard_normal((1500, 1500)), "b_ub": -np.ones(1500), "bounds": (-0.01, 0.01)}

SOLVES: dict[str, Callable[[], Any]] = {
    "proximal Newton": lambda: proxcy.Lasso(1e-6, tol=0).fit(X, y),
    "proximal gradient": lambda: proxcy.Lasso(1e-6, solver="proximal_gradient").fit(X, y),
    "ADMM": lambda: proxcy.Lasso(1e-6, solver="admm").fit(X, y),
    "rank-deficient least squares": lambda: proxcy.Lasso(0).fit(X[:, np.arange(2500) % 2400], y),
    "contradictory rows": lambda: proxcy.ConstrainedLeastSquares(**cuts).fit(X[:, :1500], y),
    "logistic": lambda: proxcy.SparseLogisticRegression(1e-6).fit(X, y > 0),
    "groups": lambda: proxcy.GroupLasso(1e-4, groups=50).fit(X, y),
    "cross-validation": lambda: proxcy.LassoCV(eps=1e-5).fit(X, y),
    "many targets": lambda: proxcy.ConstrainedLeastSquares(bounds=(0, 1)).fit(X[:, :900], X),
    "sparse rows": lambda: proxcy.GeneralizedLasso(1e-4, D).fit(sp.identity(len(walk)), walk),
    "banded prox": lambda: proxcy.scaled_prox(functions.Box(-99, 99), walk, stiff),
    "trend filter": lambda: proxcy.trend_filter(walk, 1e6, order=2),
    "minimize": lambda: proxcy.minimize(
        functions.LeastSquares(X, y), functions.TotalVariation(0.1)
    ),
    "admm": lambda: proxcy.admm(functions.LeastSquares(X, y), functions.Linf(1.0)),
    "polyhedron": lambda: functions.Polyhedron(X[:2000, :2000], np.ones(2000)).prox(y[:2000]),
    "admm with A": lambda: proxcy.admm(functions.L1(), functions.Box(y - 1, y + 1), A=X),
    "affine set": lambda: functions.Affine(X[:3000], y[:3000]),
    "quadratic": lambda: functions.Quadratic(np.minimum.outer(*[np.arange(6e3)] * 2)).prox(y, 1e12),
    "logistic prox": lambda: functions.Logistic(X, y > 0).prox(X[0]),
    "nuclear norm": lambda: functions.Nuclear().prox(X),
    "long nuclear norm": lambda: functions.Nuclear()(X.reshape(500, -1, order="A")),
    "semidefinite cone": lambda: functions.PSDCone().prox(X[:4000, :4000]),
    "dense prox": lambda: proxcy.scaled_prox(functions.L1(), y, 1 + np.eye(6000)),
}


def latency(solve: Callable[[], Any], after: float) -> Iterator[float]:
    """Yields the wait for a signal that comes `after` some seconds, unless the solve ends first."""
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, after)
    start = time.perf_counter()
    try:
        solve()
    except KeyboardInterrupt:
        yield time.perf_counter() - start - after
    except proxcy.InfeasibleError:
        pass
    os._exit(0)


if __name__ == "__main__":
    met = True
    for name, solve in SOLVES.items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        waits = [in_child(lambda s=solve, t=t: latency(s, t), 300) for t in (0.6, 1.7, 4.0)]
        met &= report(f"{name}: seconds to stop", max(sum(waits, []), default=np.nan), 1)
    sys.exit(not met)

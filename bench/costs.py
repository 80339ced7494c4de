"""What storage, size, threads and the choice of solver cost: ``python bench/costs.py [topic ...]``.

Every figure is a ratio within one run. The exit status says whether each met its target.
"""

import subprocess
import sys
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import problems
import scipy.sparse as sp
from harness import fastest, in_child, report
from program_races import shaped
from regression_races import LASSO_CASES, LOGISTIC_CASES
from sklearn import linear_model
from threadpoolctl import threadpool_limits

import proxcy


def seconds(model: Any, X: Any, y: np.ndarray, budget: float = 0.3) -> float:
    return fastest(lambda: model.fit(X, y), budget)[0]


def in_turns(*runs: Callable[[], float], turns: int = 3) -> list[float]:
    """The best of each, taken in turns so that a slow spell of the machine hits all alike."""
    return np.min([[run() for run in runs] for _ in range(turns)], axis=0).tolist()


def cases() -> Iterator[tuple[str, Any, Any, np.ndarray]]:
    """The single fits of the races."""
    for name, divisor in LASSO_CASES:
        if problems.available(name):
            X, y = problems.regression(name)
            yield f"lasso {name} /{divisor}", proxcy.Lasso(problems.alpha_max(X, y) / divisor), X, y
    for name, divisor in LOGISTIC_CASES:
        if problems.available(name):
            X, y = problems.regression(name)
            y = 1.0 * (y > np.median(y))
            model = proxcy.SparseLogisticRegression(problems.alpha_max(X, y) / divisor)
            yield f"logistic {name} /{divisor}", model, X, y
    X, y, keywords = problems.constrained()
    for name, rules in keywords.items():
        yield name, proxcy.ConstrainedLeastSquares(fit_intercept=False, **rules), X, y


def storage() -> Iterator[bool]:
    for title, model, X, y in cases():
        sparse = sp.issparse(X)
        forms = X, X.tocsr() if sparse else np.ascontiguousarray(X), X.astype(np.float32)
        plain, by_rows, single = in_turns(
            *(lambda X=X, m=model, y=y: seconds(m, X, y) for X in forms)
        )
        label, most = ("CSR over CSC", 2) if sparse else ("C over Fortran order", 1.5)
        yield report(f"{title}: {label}", by_rows / plain, most)
        yield report(f"{title}: float32 over float64", single / plain, 1)


def _resident_peak(run: Callable[[], Any]) -> float:
    """The bytes that `run` adds to the peak resident size of a fresh child (Linux)."""

    def field(name: str) -> float:
        with open("/proc/self/status") as status:
            return next(1024.0 * int(line.split()[1]) for line in status if line.startswith(name))

    def measure() -> Iterator[float]:
        before = field("VmRSS")
        run()
        yield field("VmHWM") - before

    return in_child(measure, 60)[0]


def memory() -> Iterator[bool]:
    rng = np.random.default_rng(0)
    for n, p in [(250000, 200), (1000, 50000)]:
        X = problems.correlated(n, p, 0.5, rng)
        y = problems.response(X, 30, rng)
        model = proxcy.Lasso(problems.alpha_max(X, y) / 20)
        for order in "FC":
            X = np.asarray(X, order=order)
            share = _resident_peak(lambda X=X, y=y, model=model: model.fit(X, y)) / X.nbytes
            yield report(
                f"{n} x {p}, order {order}: added peak memory over X's 400 MB", share, 0.25
            )


def _planted(X: Any) -> tuple[Any, Any, np.ndarray]:
    """A lasso whose support is the first twenty columns, whatever the size."""
    signal = X[:, :20] @ np.ones(20)
    y = signal + np.random.default_rng(1).standard_normal(len(signal)) * signal.std() / 10
    return proxcy.Lasso(problems.alpha_max(X, y) / 4), X, y


def _allocated(model: Any, X: Any, y: np.ndarray) -> float:
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> Iterator[bool]:
    """The smaller size is already larger than the caches, so that both are read from memory."""
    rng = np.random.default_rng(0)

    def dense(n: int, p: int) -> np.ndarray:
        return rng.standard_normal((p, n)).T

    def sparse(per_column: int) -> Any:
        rows, columns = rng.integers(0, 50000, 20000 * per_column), np.arange(20000)
        entries = rng.standard_normal(len(rows)), (rows, columns.repeat(per_column))
        return sp.csc_array(entries, shape=(50000, 20000))

    for label, make in {
        "rows": lambda scale: dense(10000 * scale, 1000),
        "columns": lambda scale: dense(2000, 5000 * scale),
        "non-zeros": lambda scale: sparse(200 * scale),
    }.items():
        small, large = _planted(make(1)), _planted(make(10))
        times = in_turns(lambda case=small: seconds(*case), lambda case=large: seconds(*case))
        assert np.count_nonzero(small[0].coef_) == np.count_nonzero(large[0].coef_) == 20
        yield report(f"ten times the {label}: time", times[1] / times[0], 12)
        yield report(f"ten times the {label}: memory", _allocated(*large) / _allocated(*small), 12)


def chains() -> Iterator[bool]:
    for label, order in [("monotone", 1), ("convex", 2)]:
        small, large = (
            (proxcy.ConstrainedLeastSquares(A_ub=G, b_ub=h, fit_intercept=False), X, y)
            for X, y, G, h in (shaped(10**5, order), shaped(10**6, order))
        )
        times = [seconds(*case) for case in (small, large)]
        sizes = [_allocated(*case) for case in (small, large)]
        print(f"{label} fit of a million points: {times[1]:.3g} s, {sizes[1] / 1e9:.2g} GB")
        yield report(f"ten times the {label} points: time", times[1] / times[0], 15)
        yield report(f"ten times the {label} points: memory", sizes[1] / sizes[0], 12)


def overhead() -> Iterator[bool]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 10))
    y = problems.response(X, 4, rng)
    ours, theirs = in_turns(
        lambda: seconds(proxcy.Lasso(0.1), X, y), lambda: seconds(linear_model.Lasso(0.1), X, y)
    )
    yield report("100 x 10: time over scikit-learn's", ours / theirs, 1)
    script = "import time, scipy.linalg; t = time.time(); import proxcy; print(time.time() - t)"
    runs = [subprocess.check_output([sys.executable, "-P", "-c", script]) for _ in range(5)]
    yield report("milliseconds that import proxcy adds", 1e3 * min(map(float, runs)), 50)


def _fold_error(tol: float, X: np.ndarray, y: np.ndarray, path: Callable[..., Any]) -> float:
    """How far the path on the first fold is above the optimum, at worst and relatively."""
    alphas = problems.alpha_max(X, y) * np.geomspace(1, 1e-3, 100)
    X, y = X[len(y) // 5 :], y[len(y) // 5 :]
    X, y = np.asfortranarray(X - X.mean(axis=0)), y - y.mean()
    objectives = [
        ((X @ coefs - y[:, None]) ** 2).mean(axis=0) / 2 + alphas * np.abs(coefs).sum(axis=0)
        for _, coefs, _ in (
            path(X, y, alphas=alphas, tol=tol),
            proxcy.lasso_path(X, y, alphas=alphas, tol=1e-10),
        )
    ]
    return (objectives[0] / objectives[1]).max() - 1


def validation() -> Iterator[bool]:
    """scikit-learn keeps its default tol, at which it is the less accurate: a lower bound."""
    for name in filter(problems.available, ["nci60", "wide"]):
        X, y = problems.regression(name)
        ours = seconds(proxcy.LassoCV(cv=5), X, y)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = fastest(
                lambda X=X, y=y: linear_model.LassoCV(cv=5, n_jobs=-1).fit(X, y), 0, 1
            )[0]
            errors = [
                _fold_error(tol, X, y, path)
                for tol, path in [(1e-6, proxcy.lasso_path), (1e-4, linear_model.lasso_path)]
            ]
        print(f"{name}: relative error of proxcy {errors[0]:.0e}, of scikit-learn {errors[1]:.0e}")
        ahead = theirs / ours if errors[0] <= errors[1] else np.nan
        yield report(f"LassoCV on {name}: times as fast as scikit-learn's", ahead, least=5)


def cores() -> Iterator[bool]:
    unmix = proxcy.ConstrainedLeastSquares(bounds=(0, None), sum_to=1, fit_intercept=False)
    for label, case in {
        "5 folds on wide": (proxcy.LassoCV(cv=5, eps=1e-2), *problems.regression("wide")),
        "100000 targets": (unmix, *problems.pixels()),
    }.items():

        def on(threads: int, case: Any = case) -> float:
            with threadpool_limits(threads):
                return seconds(*case)

        one, two = in_turns(lambda: on(1), lambda: on(2), turns=2)
        yield report(f"{label}: gain from the second core", one / two, least=1.6)


def choice() -> Iterator[bool]:
    for title, model, X, y in cases():
        auto = seconds(model, X, y)
        forced = {}
        for solver in ("proximal_newton", "proximal_gradient", "admm"):
            model.set_params(solver=solver)

            def attempt(model: Any = model, X: Any = X, y: Any = y) -> Iterator[float]:
                try:
                    if model.fit(X, y).converged_:
                        yield seconds(model, X, y)
                except ValueError:  # this solver does not take the problem
                    return

            forced[solver] = min(in_child(attempt, 1 + 4 * auto), default=np.inf)
        best = min(forced, key=forced.__getitem__)
        yield report(f"{title}: auto over the best forced, {best}", auto / forced[best], 1.5)


TOPICS = {
    topic.__name__: topic
    for topic in (storage, memory, growth, chains, overhead, validation, cores, choice)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TOPICS):
        sys.exit(f"No such topic: {', '.join(unknown)}. Choose from {', '.join(TOPICS)}.")
    sys.exit(not all([met for name in sys.argv[1:] or TOPICS for met in TOPICS[name]()]))

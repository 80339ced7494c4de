"""``"auto"`` beside each forced method, on random draws: ``python bench/auto.py [count [seed]]``.

Each problem draws a design, a loss, terms and an entry point. A method that warns or takes over a
few seconds counts as infinitely slow.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from harness import fastest, in_child, report
from problems import correlated, differences, documents
from sklearn.exceptions import ConvergenceWarning

import proxcy
from proxcy import functions as F

METHODS = ["proximal_newton", "proximal_gradient", "admm"]
PATIENCE = 10.0  # seconds for "auto"; a forced method need not be timed once it is slower
Solve = Callable[[str], Any]


def _design(kind: str, p: int, rng: np.random.Generator) -> Any:
    identity = sp.eye_array(p, format="csr")
    if kind == "identity":
        return identity
    if kind == "smoothing":
        stiffness = 10 ** rng.uniform(0, 3)
        return sp.vstack([identity, stiffness * differences(p, rng.integers(1, 3))], format="csr")
    if kind == "blur":
        taps = np.exp(-(np.linspace(-2, 2, 7) ** 2))
        return sp.diags_array(taps, offsets=range(-3, 4), shape=(p, p), format="csr")
    if kind == "grid":
        side = int(p**0.5)
        steps, line = differences(side, 1), sp.eye_array(side)
        return sp.vstack(
            [sp.eye_array(side**2), 5 * sp.kron(steps, line), 5 * sp.kron(line, steps)]
        )
    if kind == "text":
        return documents(4 * p, p, 8, rng)
    p = min(p, int(rng.integers(20, 500)))
    return correlated(3 * p if kind == "tall" else p // 2, p, rng.choice([0, 0.9]), rng)


def _terms(kind: str, p: int, scale: float, rng: np.random.Generator) -> tuple[dict[str, Any], Any]:
    """As an estimator's keywords, and as a function."""
    rows = sp.random_array((p // 3, p), density=3 / p, format="csr", rng=rng)
    total = 0.1 * p
    if kind == "rows":
        limits = np.full(p // 3, 0.1)
        return {"A_ub": rows, "b_ub": limits}, F.Polyhedron(rows, limits)
    return {
        "box": ({"bounds": (-0.3, 0.3)}, F.Box(-0.3, 0.3)),
        "nonnegative": ({"bounds": (0, None)}, F.NonNegative()),
        "l1": ({"alpha": scale}, F.L1(scale)),
        "simplex": ({"bounds": (0, None), "sum_to": total}, F.Simplex(total)),
        "l1 ball": ({"l1_radius": total}, F.L1Ball(total)),
        "l2 ball": ({"l2_radius": total**0.5}, F.L2Ball(total**0.5)),
        "monotone": ({"monotone": "increasing"}, F.Monotone()),
    }[kind]


def draw(rng: np.random.Generator) -> tuple[str, Solve]:
    design = rng.choice(["identity", "smoothing", "blur", "grid", "text", "tall", "wide"])
    kind = rng.choice(
        ["box", "nonnegative", "l1", "simplex", "l1 ball", "l2 ball", "monotone", "rows"]
    )
    entry = rng.choice(["estimator", "estimator", "logistic", "LeastSquares", "Quadratic"])
    X = _design(design, int(30 * 200 ** rng.random()), rng)
    X = sp.csr_array(X) if sp.issparse(X) else X
    n, p = X.shape
    y = X @ (np.sin(np.linspace(-2, 5, p)) + 0.3 * rng.standard_normal(p))
    y += 0.3 * y.std() * rng.standard_normal(n)
    labels = y / y.std() > rng.logistic(size=n)
    largest = np.abs(X.T @ (labels - labels.mean() if entry == "logistic" else y)).max()
    scale = largest / 10 ** rng.uniform(0.5, 2.5)
    keywords, h = _terms(kind, p, scale / (1 if entry[0].isupper() else n), rng)
    g = F.Quadratic(X.T @ X, -X.T @ y) if entry == "Quadratic" else F.LeastSquares(X, y)

    def solve(method: str) -> Any:
        if entry == "estimator":
            return proxcy.ConstrainedLeastSquares(solver=method, **keywords).fit(X, y)
        if entry == "logistic":
            penalised = {"alpha": scale / n, "l1_ratio": 0.5} | keywords
            return proxcy.SparseLogisticRegression(solver=method, **penalised).fit(X, labels)
        return proxcy.minimize(g, h, np.zeros(p), method=method)

    return f"{entry}, {design} {n} x {p}, {kind}", solve


def _seconds(solve: Solve, method: str, patience: float) -> float:
    def run() -> Iterator[float]:
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            yield (first := fastest(lambda: solve(method), 0, 1)[0])
            if first < 0.3:
                yield fastest(lambda: solve(method), 0.03, 1)[0]
        except (ValueError, MemoryError, Warning):
            return

    return min(in_child(run, patience), default=np.inf)


def main(count: int = 100, seed: int = 0) -> int:
    proxcy.minimize(F.SquaredL2(), F.L1(), [1.0])  # so that no child pays for imports
    proxcy.SparseLogisticRegression().fit(np.eye(2), [0, 1])
    ratios = []
    for k in range(count):
        title, solve = draw(np.random.default_rng([seed, k]))
        auto = _seconds(solve, "auto", PATIENCE)
        forced = [_seconds(solve, method, min(auto + 0.1, PATIENCE)) for method in METHODS]
        ratios.append(auto / min(forced) if auto < np.inf else np.inf)
        cells = "  ".join(f"{1e3 * seconds:8.1f}" for seconds in [auto, *forced])
        print(f"{k:3d} {title:52s} {ratios[-1]:6.2f}  ms: {cells}", flush=True)
    return not report('"auto" over the best forced method, at worst', max(ratios), most=3)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

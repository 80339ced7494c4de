"""Seeded quadratic and linear programs of 50 to 500 variables whose answer is known by design.

A point, its binding constraints and their multipliers are drawn first, and the objective is made
to fit the optimality conditions. So the optimum is exact, however degenerate or rank-deficient the
program is. An infeasible one has rows that a drawn combination contradicts.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass
class Program:
    """``norm(X w - y)**2 / 2 + linear' w + l1 * norm(w, 1)``, within bounds, under rows.

    The first `equalities` rows hold exactly, and the others have ``A w <= b``. `solution` is None
    if the program is infeasible.
    """

    X: np.ndarray
    y: np.ndarray
    linear: np.ndarray
    l1: float
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equalities: int
    solution: np.ndarray | None
    sparse: bool

    def objective(self, w):
        return np.sum((self.X @ w - self.y) ** 2) / 2 + self.linear @ w + self.l1 * np.abs(w).sum()

    def violation(self, w):
        """The largest of the rows' and bounds', relative to the size of their terms."""
        size = np.abs(w) + 0.1 * np.abs(w).max() + 1e-6
        excess = self.A @ w - self.b
        excess[: self.equalities] = np.abs(excess[: self.equalities])
        bounds = np.maximum(self.lower - w, w - self.upper) / size
        return max(*excess / (np.abs(self.A) @ size + 1e-300), *bounds, 0.0)

    def stored(self, matrix):
        return sp.csr_array(matrix) if self.sparse else matrix

    def rows(self):
        """As the keywords of an estimator or a `Polyhedron`."""
        k = self.equalities
        pairs = {"eq": (self.A[:k], self.b[:k]), "ub": (self.A[k:], self.b[k:])}
        pairs = {name: pair for name, pair in pairs.items() if len(pair[1])}
        matrices = {f"A_{name}": self.stored(A) for name, (A, _) in pairs.items()}
        return matrices | {f"b_{name}": b for name, (_, b) in pairs.items()}


def _matrix(rng, m, p, sparse):
    A = rng.standard_normal((m, p))
    kind = rng.choice(["plain", "low rank", "integers", "repeats"])
    if kind == "low rank" and not sparse:
        rank = rng.integers(1, min(m, p) + 1)
        A = A[:, :rank] @ rng.standard_normal((rank, p)) / np.sqrt(rank)
    elif kind == "integers":
        A = np.round(A)
    if sparse:
        A *= rng.random(A.shape) < 5 / p
    return A[rng.integers(0, m, m)] if kind == "repeats" else A


def _forces(rng, size, degenerate):
    """Positive multipliers, of which a degenerate program has many at zero."""
    return rng.exponential(1, size) * (rng.random(size) > 0.5 * degenerate)


def draw_program(seed, squares_only=False):
    """With `squares_only` there is no linear term, as an estimator needs."""
    rng = np.random.default_rng(seed)
    p = int(50 * 10 ** (rng.random() ** 3))
    sparse, degenerate = rng.random() < 0.3, rng.random() < 0.5
    l1 = rng.choice([0, 0, 0.5])
    w = np.round(4 * rng.standard_normal(p)) / 4 * (rng.random(p) < rng.choice([0.1, 0.5, 1]))
    lower, upper = np.full(p, -np.inf), np.full(p, np.inf)
    if (kind := rng.choice(["free", "positive", "box"])) != "free":
        w = np.abs(w) if kind == "positive" else np.clip(w, -0.5, 1)
        lower, upper = (0 * w, upper) if kind == "positive" else (0 * w - 0.5, 0 * w + 1)

    m = int(rng.choice([0.03, 0.2, 0.5, 1.2]) * p) + 1
    A, equalities = _matrix(rng, m, p, sparse), int(rng.choice([0, 0.3, 0.7]) * m)
    binds = (np.arange(m) < equalities) | (rng.random(m) < rng.choice([0.2, 0.8]))
    b = A @ w + np.where(binds, 0, rng.exponential(1, m))
    multipliers = _forces(rng, m, degenerate) * binds / np.sqrt(m)
    multipliers[:equalities] *= rng.choice([-1, 1], equalities)
    held = _forces(rng, p, degenerate) * (1.0 * (w == upper) - (w == lower))
    signs = np.where(w == 0, np.clip(rng.uniform(-1, 1, p) * (1 + degenerate), -1, 1), np.sign(w))
    gradient = -(A.T @ multipliers + held + l1 * signs)

    X = _matrix(rng, int(rng.choice([0.1, 0.6, 2]) * p), p, sparse) / np.sqrt(p)
    if squares_only:  # one more row, whose residual supplies the whole gradient
        X = np.vstack([X, gradient / (np.linalg.norm(gradient) or 1)])
        y, linear = X @ w - np.linalg.norm(gradient) * (np.arange(len(X)) == len(X) - 1), 0 * w
    else:
        X *= rng.random() < 0.7
        y, linear = X @ w, gradient

    solution = w
    if rng.random() < 0.15:
        shares = rng.exponential(1, m) * (rng.random(m) < 0.3)
        shares[rng.integers(m)] = 1
        size = 1 + np.abs(shares @ b)
        A = np.vstack([A, -shares @ A])
        b, solution = np.append(b, -shares @ b - size * 10 ** rng.uniform(-4, 0)), None
    units = 2.0 ** rng.integers(-4, 5, len(b))
    A, b = A * units[:, None], b * units
    return Program(X, y, linear, l1, lower, upper, A, b, equalities, solution, sparse)

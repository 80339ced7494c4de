"""Cross-validation and small fits against scikit-learn, and the gain from a second core.

    python bench/estimators.py [small | nci60 | wide ...]

Both sides keep their default tolerance and use two threads. scikit-learn's tolerance is the looser,
so the ratios understate those at equal accuracy.
"""

import sys
import warnings

import numpy as np
from harness import fastest, report
from problems import available, regression
from sklearn import linear_model
from threadpoolctl import threadpool_limits

import proxcy


def seconds(model, X, y):
    return fastest(lambda: model.fit(X, y), least=1)[0]


def small():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 10))
    y = X @ rng.standard_normal(10) + rng.standard_normal(100)
    ratio = seconds(linear_model.Lasso(0.1), X, y) / seconds(proxcy.Lasso(0.1), X, y)
    return [report("Lasso on 100 x 10: speed over scikit-learn's", ratio, least=1)]


def cross_validation(name):
    if not available(name):
        return []
    X, y = regression(name)
    ours = seconds(proxcy.LassoCV(eps=1e-2, n_jobs=2), X, y)
    with threadpool_limits(1):
        serial = seconds(proxcy.LassoCV(eps=1e-2, n_jobs=1), X, y)
    with warnings.catch_warnings(action="ignore"):  # scikit-learn stops short on some alphas
        theirs = seconds(linear_model.LassoCV(eps=1e-2, n_jobs=2), X, y)
    return [
        report(f"LassoCV on {name}: speed over scikit-learn's", theirs / ours, least=5),
        report(f"LassoCV on {name}: gain from the second core", serial / ours, least=1.6),
    ]


if __name__ == "__main__":
    names = sys.argv[1:] or ["small", "nci60", "wide"]
    met = [ok for name in names for ok in (small() if name == "small" else cross_validation(name))]
    sys.exit(not all(met))

"""Time and peak memory of a banded prox and of trend filtering, as n grows tenfold.

    python bench/banded_scaling.py [tridiagonal | stiff | trend ...]

Fails if ten times the size costs over 11 times the memory, or a prox over 15 times the time. The
trend's time is only reported: its smaller size fits in cache, and its larger does not.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import scipy.linalg

import proxcy
from proxcy.functions import Box

TIME_LIMIT, MEMORY_LIMIT = 15, 11


def series(n):
    return np.sin(np.arange(n) / 300) + np.random.default_rng(0).standard_normal(n)


def box_prox(n, stencil):
    """The projection of a smoothed series on a box, in the metric that smoothed it."""
    ab = np.repeat(np.array(stencil, float)[:, None], n, axis=1)
    x = scipy.linalg.solveh_banded(ab, series(n), lower=True)
    return lambda: proxcy.scaled_prox(Box(-0.5, 0.5), x, proxcy.Banded(ab, lower=True))


def trend(n):
    y = series(n)
    return lambda: proxcy.trend_filter(y, 1000.0, order=1)


CASES = {
    "tridiagonal": (lambda n: box_prox(n, [21, -10]), 10**6),
    "stiff": (lambda n: box_prox(n, [1 + 6e4, -4e4, 1e4]), 10**6),
    "trend": (trend, 10**5),
}


def measure(run, repeats):
    """The best time in seconds, and the peak bytes beyond the input; kernels allocate by NumPy."""
    seconds = []
    tracemalloc.start()
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def main(names):
    warnings.simplefilter("error")  # A solve that stops short must not count.
    passed = True
    for name in names:
        make, n = CASES[name]
        make(1000)()
        small, large = measure(make(n), 3), measure(make(10 * n), 2)
        slower, bigger = large / small
        print(
            f"{name:12} n = {n:.0e}: {small[0]:.3f} s, {small[1] / 1e6:.0f} MB;  "
            f"n = {10 * n:.0e}: {large[0]:.3f} s, {large[1] / 1e6:.0f} MB;  "
            f"{slower:.1f} times the time, {bigger:.1f} times the memory",
            flush=True,
        )
        passed &= bigger <= MEMORY_LIMIT and (slower <= TIME_LIMIT or name == "trend")
    return passed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or CASES))

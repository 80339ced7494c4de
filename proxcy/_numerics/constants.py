"""The sizes of round-off that every layer shares."""

import sys

import numpy as np

EPS = sys.float_info.epsilon
# The round-off in a sum such as an entry of a gradient, relative to the sizes of its terms.
NOISE = 16 * EPS
# How far a linear constraint or a ball may be violated, relative to the sizes of its terms.
SLACK = 1e-12
# Stands in for zero in a denominator.
TINY = 1e-300
# The largest number whose square, and sums of such squares, do not overflow.
LARGEST_ROOT = 1e150
# Past this condition number of a Gram matrix, iterative refinement no longer matches QR.
ILL_CONDITIONED = 1e10
# A start for inverse iteration: irregular, so that no eigenvector escapes it.
PROBE = 0.5 + np.cos(np.arange(1021.0) ** 2)

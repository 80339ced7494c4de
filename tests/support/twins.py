"""Slow, obvious versions of the array operators, for one finite float64 vector and one size."""

import math
from fractions import Fraction

import numpy as np


def exact_simplex(x, total):
    """By sorting, in rational arithmetic."""
    values = [Fraction(value) for value in x]
    running, threshold = -Fraction(total), None
    for count, value in enumerate(sorted(values, reverse=True), 1):
        if count > 1 and value <= threshold:
            break
        running += value
        threshold = running / count
    return np.array([float(max(value - threshold, 0)) for value in values])


def exact_l1_ball(x, radius):
    if sum(Fraction(abs(value)) for value in x) <= radius:
        return x
    return np.sign(x) * exact_simplex(np.abs(x), radius)


def l2_ball(x, radius):
    if math.hypot(*x) <= radius:
        return x
    direction = x / np.abs(x).max()
    return direction / math.hypot(*direction) * radius


OPERATORS = {
    "soft_threshold": lambda x, size: np.sign(x) * np.maximum(np.abs(x) - size, 0),
    "project_box": np.maximum,
    "project_linf_ball": lambda x, size: np.clip(x, -size, size),
    "project_simplex": exact_simplex,
    "project_l1_ball": exact_l1_ball,
    "project_l2_ball": l2_ball,
}

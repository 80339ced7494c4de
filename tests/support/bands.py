"""Banded test matrices."""

import scipy.sparse as sp


def differences(n, order):
    matrix = sp.eye_array(n, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def smoothing(n, order, stiffness):
    """``I + stiffness D'D``, with bandwidth `order` and condition about ``4**order stiffness``."""
    D = differences(n, order)
    return (sp.eye_array(n) + stiffness * D.T @ D).tocsr()

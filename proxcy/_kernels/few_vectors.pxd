"""Least squares on a handful of vectors, from their products with each other."""

cdef enum:
    MOST_VECTORS = 8


cdef inline void solve_normal_equations(int size, const double* products, double* x) noexcept nogil:
    """Replace the right-hand side `x` by the solution. Rows of `products` are MOST_VECTORS apart.

    A vector that the earlier ones span, to within the round-off of the products, gets a zero.
    """
    cdef double rows[MOST_VECTORS][MOST_VECTORS]
    cdef bint independent[MOST_VECTORS]
    cdef double ratio
    cdef int i, j, k
    for i in range(size):
        for j in range(size):
            rows[i][j] = products[i * MOST_VECTORS + j]
    for k in range(size):
        independent[k] = rows[k][k] > 1e-13 * products[k * MOST_VECTORS + k]
        for i in range(k + 1, size if independent[k] else 0):
            ratio = rows[i][k] / rows[k][k]
            x[i] -= ratio * x[k]
            for j in range(k, size):
                rows[i][j] -= ratio * rows[k][j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            x[k] -= rows[k][j] * x[j]
        x[k] = x[k] / rows[k][k] if independent[k] else 0

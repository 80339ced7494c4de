"""Arithmetic on the unevaluated sum of two floats, which has about 32 digits (Dekker, 1971)."""
from libc.math cimport fma


cdef struct Doubled:
    double head, tail


cdef inline Doubled exact_sum(double a, double b) noexcept nogil:
    cdef Doubled result
    result.head = a + b
    cdef double share = result.head - a
    result.tail = (a - (result.head - share)) + (b - share)
    return result


cdef inline Doubled product(Doubled a, Doubled b) noexcept nogil:
    cdef Doubled result
    result.head = a.head * b.head
    result.tail = fma(a.head, b.head, -result.head) + (a.head * b.tail + a.tail * b.head)
    return result


cdef inline Doubled reciprocal(Doubled a) noexcept nogil:
    cdef Doubled result
    result.head = 1 / a.head
    result.tail = (fma(-a.head, result.head, 1) - a.tail * result.head) * result.head
    return result


cdef inline void subtract(double* head, double* tail, Doubled amount) noexcept nogil:
    """After cancellation the tail may outweigh the head, so read the result by `exact_sum`."""
    cdef Doubled difference = exact_sum(head[0], -amount.head)
    head[0] = difference.head
    tail[0] += difference.tail - amount.tail

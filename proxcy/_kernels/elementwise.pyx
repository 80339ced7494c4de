"""Soft-thresholding and clipping of contiguous arrays. NaN passes through; `out` may be `x`."""
cimport numpy as cnp
from cython cimport floating

from proxcy._kernels.arrays cimport data, doubles, length
from proxcy._kernels.vector cimport clip, shrink

cnp.import_array()

cdef enum:
    # Below this size, handing the GIL over costs more than the loop.
    SHORT = 2048
    # From this size on, the caller shares the work among threads.
    THREADED = 480000

LONG = THREADED


cdef void shrink_all(
    Py_ssize_t n, const floating* x, floating threshold, const double* thresholds, floating* out
) noexcept nogil:
    cdef Py_ssize_t i
    if thresholds == NULL:
        for i in range(n):
            out[i] = shrink(x[i], threshold)
    else:
        for i in range(n):
            out[i] = shrink(x[i], <floating> thresholds[i])


cdef void clip_all(
    Py_ssize_t n, const floating* x, floating lower, floating upper,
    const double* lowers, const double* uppers, floating* out,
) noexcept nogil:
    cdef Py_ssize_t i
    if lowers == NULL and uppers == NULL:
        for i in range(n):
            out[i] = clip(x[i], lower, upper)
    else:
        for i in range(n):
            out[i] = clip(
                x[i],
                lower if lowers == NULL else <floating> lowers[i],
                upper if uppers == NULL else <floating> uppers[i],
            )


cdef inline int parameter(value, Py_ssize_t n, double* scalar, double** array) except -1:
    """Read a float or an array of n floats."""
    scalar[0], array[0] = 0, NULL
    if isinstance(value, float):
        scalar[0] = value
    else:
        array[0] = doubles(value, n)
    return 0


cdef inline void shrink_typed(
    bint single, Py_ssize_t n, void* x, double threshold, double* thresholds, void* out
) noexcept nogil:
    if single:
        shrink_all(n, <float*> x, <float> threshold, thresholds, <float*> out)
    else:
        shrink_all(n, <double*> x, threshold, thresholds, <double*> out)


cpdef soft_threshold(cnp.ndarray x, threshold, cnp.ndarray out):
    cdef Py_ssize_t n = length(x)
    cdef bint single = cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32
    cdef int dtype = cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64
    cdef void* source = data(x, dtype, n)
    cdef void* target = data(out, dtype, n)
    cdef double scalar
    cdef double* array
    parameter(threshold, n, &scalar, &array)
    if n < SHORT:
        shrink_typed(single, n, source, scalar, array, target)
    else:
        with nogil:
            shrink_typed(single, n, source, scalar, array, target)


def plain_soft_threshold(x, threshold):
    """The result in a new array if no conversion, message or thread is needed, else None."""
    if not (
        cnp.PyArray_CheckExact(x)
        and isinstance(threshold, float)
        and <double> threshold >= 0
        and cnp.PyArray_SIZE(x) < THREADED
        and cnp.PyArray_ISCARRAY_RO(x)
        and cnp.PyArray_ISNOTSWAPPED(x)
        and cnp.PyArray_TYPE(x) in (cnp.NPY_FLOAT32, cnp.NPY_FLOAT64)
    ):
        return None
    out = cnp.PyArray_EMPTY(cnp.PyArray_NDIM(x), cnp.PyArray_DIMS(x), cnp.PyArray_TYPE(x), 0)
    soft_threshold(x, threshold, out)
    return out


def project_box(cnp.ndarray x, lower, upper, cnp.ndarray out):
    cdef Py_ssize_t n = length(x)
    cdef bint single = cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32
    cdef int dtype = cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64
    cdef void* source = data(x, dtype, n)
    cdef void* target = data(out, dtype, n)
    cdef double low, high
    cdef double* lows
    cdef double* highs
    parameter(lower, n, &low, &lows)
    parameter(upper, n, &high, &highs)
    with nogil:
        if single:
            clip_all(n, <float*> source, <float> low, <float> high, lows, highs, <float*> target)
        else:
            clip_all(n, <double*> source, low, high, lows, highs, <double*> target)

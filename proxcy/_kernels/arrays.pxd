"""Raw pointers from NumPy arrays.

Kernels work on pointers: a memoryview costs more to acquire than a small prox takes. These
accessors are the one guard at the boundary, so a wrong call from Python raises instead of
reading outside an array. A module that cimports them calls ``cnp.import_array()``.
"""
cimport numpy as cnp


cdef inline void* data(cnp.ndarray array, int dtype, Py_ssize_t size) except? NULL:
    """The memory of a contiguous, aligned, native array with at least `size` entries."""
    if array is None or not (
        cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), dtype)
        and cnp.PyArray_ISONESEGMENT(array)
        and cnp.PyArray_ISBEHAVED_RO(array)
        and cnp.PyArray_SIZE(array) >= size
    ):
        raise TypeError("a kernel was given an array of the wrong type, layout or size")
    return cnp.PyArray_DATA(array)


cdef inline double* doubles(cnp.ndarray array, Py_ssize_t size) except? NULL:
    return <double*> data(array, cnp.NPY_FLOAT64, size)


cdef inline double* doubles_or_null(cnp.ndarray array, Py_ssize_t size) except? NULL:
    return NULL if array is None else doubles(array, size)


cdef inline Py_ssize_t* indices(cnp.ndarray array, Py_ssize_t size) except? NULL:
    return <Py_ssize_t*> data(array, cnp.NPY_INTP, size)


cdef inline Py_ssize_t length(cnp.ndarray array) except -1:
    if array is None:
        raise TypeError("a kernel was given None for an array")
    return cnp.PyArray_SIZE(array)

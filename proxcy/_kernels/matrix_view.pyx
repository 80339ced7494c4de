"""Builds the view of a matrix that ``lines.pxd`` reads."""
cimport numpy as cnp

from .arrays cimport data, indices

cnp.import_array()


cdef class MatrixView:
    """The rows of a 2-D array with a unit stride along them, or compressed sparse lines.

    Sparse positions must already be known to lie in ``range(size)``.
    """

    def __cinit__(
        self, cnp.ndarray values not None, cnp.ndarray positions=None, cnp.ndarray starts=None,
        Py_ssize_t size=0,
    ):
        self.owners = values, positions, starts
        self.single = cnp.PyArray_TYPE(values) == cnp.NPY_FLOAT32
        cdef int dtype = cnp.NPY_FLOAT32 if self.single else cnp.NPY_FLOAT64
        if starts is None:
            if not (
                values.ndim == 2
                and cnp.PyArray_TYPE(values) == dtype
                and cnp.PyArray_ISBEHAVED_RO(values)
                and (values.shape[1] <= 1 or values.strides[1] == cnp.PyArray_ITEMSIZE(values))
            ):
                raise TypeError("dense lines must be native floats with a unit stride")
            self.values = <const char*> cnp.PyArray_DATA(values)
            self.count, self.size, self.stride = values.shape[0], values.shape[1], values.strides[0]
            return
        self.starts = indices(starts, 1)
        self.count, self.size = cnp.PyArray_SIZE(starts) - 1, size
        self.wide = positions.dtype.itemsize == 8
        self.values = <const char*> data(values, dtype, self.starts[self.count])
        self.positions = <const char*> data(
            positions, cnp.NPY_INT64 if self.wide else cnp.NPY_INT32, self.starts[self.count]
        )

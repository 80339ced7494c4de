"""A matrix product that adds into its output, on strided blocks, without the GIL."""
cimport numpy as cnp
from libc.limits cimport INT_MAX
from scipy.linalg.cython_blas cimport dgemm

cnp.import_array()


cdef struct Block:
    double* entries
    int rows, columns, stride
    bint by_rows


cdef Block block_of(cnp.ndarray array) except *:
    cdef Block block
    if array is None or not (
        array.ndim == 2
        and cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT64
        and cnp.PyArray_ISBEHAVED_RO(array)
    ):
        raise TypeError("a block must be a float64 matrix")
    cdef Py_ssize_t rows = array.shape[0], columns = array.shape[1]
    cdef Py_ssize_t down = array.strides[0] // 8, across = array.strides[1] // 8, stride
    if (columns <= 1 or across == 1) and (rows <= 1 or down >= columns):
        block.by_rows, stride = True, down if rows > 1 else columns
    elif (rows <= 1 or down == 1) and (columns <= 1 or across >= rows):
        block.by_rows, stride = False, across if columns > 1 else rows
    else:
        raise TypeError("a block must have a unit stride")
    if max(rows, columns, stride) > INT_MAX:
        raise OverflowError("a matrix has more than 2**31 - 1 rows or columns, BLAS's limit")
    block.entries = <double*> cnp.PyArray_DATA(array)
    block.rows, block.columns, block.stride = rows, columns, max(stride, 1)
    return block


def add_product(cnp.ndarray left, cnp.ndarray right, cnp.ndarray out):
    """out += left @ right, where `out` is stored by rows."""
    cdef Block a = block_of(left), b = block_of(right), c = block_of(out)
    cdef double one = 1
    if not (c.by_rows and a.columns == b.rows and a.rows == c.rows and b.columns == c.columns):
        raise TypeError("the shapes do not match")
    cdef char* first = "N" if b.by_rows else "T"
    cdef char* second = "N" if a.by_rows else "T"
    with nogil:
        dgemm(
            first, second, &c.columns, &c.rows, &a.columns, &one, b.entries, &b.stride, a.entries,
            &a.stride, &one, c.entries, &c.stride,
        )

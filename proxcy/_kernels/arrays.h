/* The guards of arrays.pxd. They are kept out of line: a copy at each of a kernel's many calls
   would take longer to compile than the kernel's arithmetic. */
#if defined(_MSC_VER)
#define OUT_OF_LINE static __declspec(noinline)
#else
#define OUT_OF_LINE static __attribute__((noinline))
#endif

OUT_OF_LINE void *array_data(PyArrayObject *array, int dtype, Py_ssize_t size)
{
    if ((PyObject *)array != Py_None
        && (PyArray_TYPE(array) == dtype || PyArray_EquivTypenums(PyArray_TYPE(array), dtype))
        && PyArray_ISONESEGMENT(array) && PyArray_ISBEHAVED_RO(array)
        && PyArray_SIZE(array) >= size)
        return PyArray_DATA(array);
    PyErr_SetString(
        PyExc_TypeError, "a kernel was given an array of the wrong type, layout or size");
    return NULL;
}

OUT_OF_LINE Py_ssize_t array_length(PyArrayObject *array)
{
    if ((PyObject *)array != Py_None)
        return PyArray_SIZE(array);
    PyErr_SetString(PyExc_TypeError, "a kernel was given None for an array");
    return -1;
}

#define array_doubles(array, size) ((double *)array_data(array, NPY_FLOAT64, size))
#define array_indices(array, size) ((Py_ssize_t *)array_data(array, NPY_INTP, size))

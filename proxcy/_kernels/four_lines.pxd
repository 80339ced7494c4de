cdef extern from "four_lines.h" nogil:
    ctypedef struct Four:
        const void* lines[4]
        double own[4]
        const double* along

    void PREFETCH(const void* address)
    void four_dots(Four f, Py_ssize_t n, const double* y, double* out, bint single, bint rows)
    void four_adds(Four f, Py_ssize_t n, const double* a, double* y, bint single, bint rows)
    void four_column_moments(
        Four f, Py_ssize_t n, const double* w, const double* r, double* out, bint single
    )
    void four_row_moments(
        Four f, Py_ssize_t p, const double* w, const double* r, double* out, bint single
    )
    void panel_of_columns(Four f, Py_ssize_t n, const double* scale, double* panel, bint single)
    void panels_of_row(
        const void* row, const double* shift, Py_ssize_t p, double scale, double* panels,
        Py_ssize_t stride, bint single,
    )
    void panel_product(
        Py_ssize_t n, const double* left, Py_ssize_t stride, const double* right, double* out
    )

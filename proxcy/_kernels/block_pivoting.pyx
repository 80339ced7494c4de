"""Many small problems that differ in their linear term alone, by block principal pivoting.

Each minimises ``w' H w / 2 + linear' w + sum(l1 * abs(w))`` within bounds, subject to ``A w = b``.
A face says which variables are free. On it the minimum, the prices of the rows and the slopes of
the other variables are one linear map of the data: the KKT matrix, pivoted on the free variables
and the rows. Few variables have few faces, so these tableaux are kept, and a step is one small
product. Every variable that is wrong changes sides at once, or only the last where that stops
helping (Judice and Pires, 1994). A problem that meets a singular face is left unsolved.
"""
cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from .arrays cimport doubles, indices, length
from .interrupt cimport spend
from .vector cimport axpy

import numpy as np

cnp.import_array()

cdef enum:
    # A face is a bit for each variable.
    MOST = 60
    # The entries in all the tableaux that are kept.
    ROOM = 131072
    # What a step spends on each variable besides its product, in entries of a tableau.
    SCAN = 10

LARGEST = MOST
# One step of refinement repairs a tableau whose relative pivots are no smaller than this.
cdef double SINGULAR = 1e-7


cdef inline void multiply(
    Py_ssize_t size, Py_ssize_t stride, const double* columns, const double* x, double* out
) noexcept nogil:
    """out = M x, for an M whose columns are padded to a multiple of four."""
    cdef Py_ssize_t block, j, k
    cdef double sums[4]
    for block in range(stride // 4):
        for k in range(4):
            sums[k] = 0
        for j in range(size):
            for k in range(4):
                sums[k] += columns[j * stride + 4 * block + k] * x[j]
        for k in range(4):
            out[4 * block + k] = sums[k]


@cython.final
cdef class BlockPivoting:
    """`system` is ``[[H, A'], [A, 0]]``, and `targets` is b. H is positive definite on the faces
    that matter. The first problem starts on the face of `start`, and the others where the last
    ended; but with every bound let go, if that face is not singular.
    """

    cdef Py_ssize_t n, size, stride, slots, steps
    cdef const double* l1
    cdef const double* lower
    cdef const double* upper
    cdef const double* start
    cdef double* system
    cdef double* tableaux
    cdef double* pivots
    cdef uint64_t* faces
    cdef uint64_t face
    cdef bint loose
    cdef double work
    cdef readonly double spent  # on all solves so far, in entries of a tableau
    cdef object owners
    # The system reads y = system x. `known` is y where `free` is 1 and x where it is 0, and `found`
    # is the other. Both leave out the linear term.
    cdef double free[MOST]
    cdef double known[MOST]
    cdef double found[MOST]
    cdef double x[MOST]
    cdef double norms[MOST]
    # The interval for a free variable's value, or for another's slope.
    cdef double low[MOST]
    cdef double high[MOST]
    cdef Py_ssize_t wrong[MOST + 1]

    def __cinit__(
        self, cnp.ndarray system, cnp.ndarray l1, cnp.ndarray lower, cnp.ndarray upper,
        cnp.ndarray targets, cnp.ndarray start,
    ):
        cdef Py_ssize_t j, n = length(l1), size = n + length(targets)
        if not 0 < size <= MOST:
            raise ValueError("a face holds from 1 to 60 variables and rows")
        self.n, self.size, self.stride = n, size, (size + 3) // 4 * 4
        self.slots = 1
        while self.slots < <uint64_t> 1 << n and 2 * self.slots * size * self.stride <= ROOM:
            self.slots *= 2
        padded = np.zeros((size, self.stride))
        padded[:, :size] = system
        tableaux, pivots = np.empty(self.slots * size * self.stride), np.empty(self.slots)
        faces = np.zeros(self.slots, np.uint64)
        self.owners = l1, lower, upper, start, padded, tableaux, pivots, faces
        self.l1, self.start = doubles(l1, n), doubles(start, n)
        self.lower, self.upper = doubles(lower, n), doubles(upper, n)
        self.system, self.tableaux = doubles(padded, 0), doubles(tableaux, 0)
        self.pivots, self.faces = doubles(pivots, 0), <uint64_t*> cnp.PyArray_DATA(faces)
        for j in range(n):
            self.norms[j] = sqrt(max(self.system[j * self.stride + j], 0.0))
        for j in range(n, size):
            self.free[j], self.known[j] = 1, targets[j - n]
        self.restart()
        self.loosen()
        self.loose = self.pivots[self.slot()] > 0
        self.restart()

    def solve(
        self, cnp.ndarray linear, cnp.ndarray magnitudes, cnp.ndarray w, cnp.ndarray multipliers
    ):
        """Solve one problem for each of `magnitudes`, into the rows of `w` and `multipliers`.

        Returns for each the smallest relative pivot of its face; or 0, leaving its rows alone.
        Also returns the number of faces that each visited.
        """
        cdef Py_ssize_t k, count = length(magnitudes), n = self.n, m = self.size - self.n
        cdef const double* terms = doubles(linear, count * n)
        cdef const double* sizes = doubles(magnitudes, count)
        cdef double* points = doubles(w, count * n)
        cdef double* duals = doubles(multipliers, count * m)
        pivots, counts = np.zeros(count), np.empty(count, np.intp)
        cdef Py_ssize_t* steps = indices(counts, count)
        cdef double* quality = doubles(pivots, 0)
        with nogil:
            for k in range(count):
                quality[k] = self.minimise(terms + k * n, sizes[k])
                steps[k] = self.steps
                if quality[k] > 0:
                    memcpy(points + k * n, self.x, n * sizeof(double))
                    memcpy(duals + k * m, self.x + n, m * sizeof(double))
                else:
                    self.restart()
                spend(&self.work, 10 * self.size * self.size * self.size)
        return pivots, counts

    cdef void restart(self) noexcept nogil:
        """Go to the face of `start`. The rows, and one bit that marks a slot as used, are set."""
        cdef Py_ssize_t j
        cdef double w
        self.face = (<uint64_t> 2 << self.size) - (<uint64_t> 1 << self.n)
        for j in range(self.n):
            w = self.start[j]
            self.hold(j, w)
            if self.lower[j] < w < self.upper[j] and (w != 0 or self.l1[j] == 0):
                self.release(j, True)

    cdef inline void loosen(self) noexcept nogil:
        """Free every variable that has no kink."""
        cdef Py_ssize_t j
        for j in range(self.n):
            if self.l1[j] == 0 and self.lower[j] < self.upper[j]:
                self.release(j, True)

    cdef inline void hold(self, Py_ssize_t j, double w) noexcept nogil:
        """Hold a variable at w."""
        cdef double l1 = self.l1[j]
        self.face &= ~(<uint64_t> 1 << j)
        self.free[j], self.known[j] = 0, w
        self.low[j] = (-l1 if w >= 0 else l1) if w < self.upper[j] else -INFINITY
        self.high[j] = (l1 if w <= 0 else -l1) if w > self.lower[j] else INFINITY

    cdef inline void release(self, Py_ssize_t j, bint rising) noexcept nogil:
        """Free a held variable, on the side of its kink where it is or is heading."""
        cdef double w = self.known[j], l1 = self.l1[j]
        self.face |= <uint64_t> 1 << j
        self.free[j], self.known[j] = 1, 0
        self.low[j], self.high[j] = self.lower[j], self.upper[j]
        if l1 > 0 and (w > 0 or w == 0 and rising):
            self.known[j], self.low[j] = -l1, max(self.low[j], 0.0)
        elif l1 > 0:
            self.known[j], self.high[j] = l1, min(self.high[j], 0.0)

    cdef Py_ssize_t slot(self) noexcept nogil:
        """Where the tableau of the face is, after making it if need be."""
        cdef uint64_t key = self.face
        if self.slots < <uint64_t> 1 << self.n:
            key = key * <uint64_t> 0x9E3779B97F4A7C15ULL >> 40
        cdef Py_ssize_t slot = key & (self.slots - 1)
        if self.faces[slot] != self.face:
            self.faces[slot] = self.face
            self.spent += self.size * self.size * self.size
            self.pivots[slot] = self.pivot(self.tableaux + slot * self.size * self.stride)
        return slot

    cdef double pivot(self, double* tableau) noexcept nogil:
        """Exchange x and y for the face's variables and the rows. Returns the least pivot."""
        cdef Py_ssize_t i, j, k, stride = self.stride
        cdef double least = 1, pivot, share
        cdef double diagonal[MOST]
        cdef double* column
        memcpy(tableau, self.system, self.size * stride * sizeof(double))
        for k in range(self.size):
            # A row's pivot is measured against what it is once all the variables are in.
            for i in range(k, self.size if k == 0 or k == self.n else k):
                diagonal[i] = tableau[i * stride + i]
            if not self.face >> k & 1:
                continue
            column = tableau + k * stride
            pivot = column[k]
            if pivot == 0 or not pivot / diagonal[k] > SINGULAR:
                return 0
            if k < self.n:
                least = min(least, pivot / diagonal[k])
            for j in range(self.size):
                if j != k:
                    share = -tableau[j * stride + k] / pivot
                    axpy(stride, share, column, tableau + j * stride)
                    tableau[j * stride + k] = share
            column[k] = 1
            for i in range(stride):
                column[i] *= 1 / pivot
        return least

    cdef void refine(self, const double* tableau, const double* data) noexcept nogil:
        """Set x from `data` and `found`, and correct it and `found` by what the system says."""
        cdef Py_ssize_t j
        cdef double y[MOST]
        cdef double errors[MOST]
        cdef double changes[MOST]
        for j in range(self.size):
            self.x[j] = self.free[j] * self.found[j] + (1 - self.free[j]) * data[j]
        multiply(self.size, self.stride, self.system, self.x, y)
        for j in range(self.size):
            errors[j] = self.free[j] * (data[j] - y[j])
        multiply(self.size, self.stride, tableau, errors, changes)
        for j in range(self.size):
            self.x[j] += self.free[j] * changes[j]
            self.found[j] = self.free[j] * self.x[j] + (1 - self.free[j]) * (y[j] + changes[j])

    cdef Py_ssize_t scan(
        self, const double* tableau, const double* linear, double magnitude
    ) noexcept nogil:
        """List and count the variables that are on the wrong side, and complete `found`.

        A slope may stray by round-off. A free variable that half as much would push to an end is
        wrong, so that it lands there exactly.
        """
        cdef Py_ssize_t j, count = 0
        cdef double value, margin, free
        for j in range(self.n):
            free = self.free[j]
            value = self.found[j] + (1 - free) * linear[j]
            margin = 8 * DBL_EPSILON * (magnitude * self.norms[j] + self.l1[j])
            margin *= free * fabs(tableau[j * self.stride + j]) / 2 - (1 - free)
            self.found[j] = value
            self.wrong[count] = j
            count += not min(value - self.low[j], self.high[j] - value) >= margin
        return count

    cdef double minimise(self, const double* linear, double magnitude) noexcept nogil:
        cdef Py_ssize_t i, j, slot, step, count, fewest = self.n + 1, patience = 0
        cdef const double* tableau
        cdef double value
        cdef double data[MOST]
        if self.loose:
            self.loosen()
        memcpy(data, self.known, self.size * sizeof(double))
        for step in range(10 + 4 * self.n):
            self.steps = step + 1
            self.spent += 2 * self.size * (self.size + SCAN)
            slot = self.slot()
            if self.pivots[slot] == 0:
                break
            tableau = self.tableaux + slot * self.size * self.stride
            for j in range(self.n):
                data[j] = self.known[j] - self.free[j] * linear[j]
            multiply(self.size, self.stride, tableau, data, self.found)
            # The tableau's own round-off may be what keeps a long search going.
            count = self.scan(tableau, linear, magnitude) if step < 8 else 0
            if count == 0:
                self.refine(tableau, data)
                count = self.scan(tableau, linear, magnitude)
                if count == 0:
                    return self.pivots[slot]
            patience = 3 if count < fewest else patience - 1
            fewest = min(fewest, count)
            for i in range(0 if patience > 0 else count - 1, count):
                j = self.wrong[i]
                value = self.found[j]
                if not fabs(value) < INFINITY:
                    return 0
                if self.free[j] == 0:
                    self.release(j, value < 0)
                elif self.high[j] - value < value - self.low[j]:
                    self.hold(j, self.high[j])
                else:
                    self.hold(j, self.low[j])
        return 0

"""The pattern of a sparse LDL' factor, as dense panels of consecutive columns.

A panel is stored by columns. Its rows are its own columns and then, in rising order, the later ones
that it updates. Those fall into runs that belong to one later panel each, and for each run `places`
says where the rows from there on lie in that panel.
"""
cimport cython
cimport numpy as cnp

from .arrays cimport data, indices, length
from .interrupt cimport spend

import numpy as np

cnp.import_array()

cdef enum:
    NONE = -1
    # A column with fewer entries than this is quicker on its own than in a panel.
    THIN = 10
    # Wider panels gain little in BLAS, and cost more to factorise.
    WIDEST = 48

# A panel may store this many times its true entries, and so many more, as explicit zeros.
cdef double PADDING = 1.2, FREE_ZEROS = 24


cdef inline int find(const int* rows, int low, int high, int row) noexcept nogil:
    """Where `row` is among the rising ``rows[low:high]``."""
    cdef int middle
    high = min(high - 1, low + row - rows[low])
    if rows[high] == row:
        return high
    while rows[low] != row:
        middle = (low + high + 1) // 2
        if rows[middle] <= row:
            low = middle
        else:
            high = middle - 1
    return low


@cython.final
cdef class Supernodes:
    """For a symmetric graph in this `order`, which is kept up to the same fill.

    `products` is the number of multiplications in one factorisation. It is infinite if the factor
    has more than `most_entries`. Only after `lay_out` can a factor be made.
    """

    def __init__(self, cnp.ndarray starts, cnp.ndarray neighbours, order, double most_entries):
        cdef int k
        self.size = length(starts) - 1
        order = np.array(order, np.int32)
        self.arrays = [starts, neighbours, order]
        self.starts = indices(starts, self.size + 1)
        self.neighbours = <int*> data(neighbours, cnp.NPY_INT32, self.starts[self.size])
        self.order = <int*> data(order, cnp.NPY_INT32, self.size)
        self.column = <int*> self.room(4 * <Py_ssize_t> self.size, sizeof(int))
        self.parent = self.column + self.size
        self.below = self.parent + self.size
        self.owner = self.below + self.size
        for k in range(self.size):
            self.column[self.order[k]] = k
        self._count(most_entries)

    def lay_out(self):
        self._postorder()
        self._group()
        self._list_rows()
        self._locate()

    cdef void* room(self, Py_ssize_t count, size_t size) except NULL:
        """Zeros that live as long as this object."""
        array = np.zeros(count * size + 1, np.uint8)
        self.arrays.append(array)
        return cnp.PyArray_DATA(array)

    cdef int _count(self, double most_entries) except -1:
        """Row i of the factor is the paths up the elimination tree from its own entries to i."""
        cdef int* seen = self.owner
        cdef int i, j, node
        cdef Py_ssize_t e, before, entries = self.size
        cdef double work = 0
        with nogil:
            for i in range(self.size):
                node, before = self.order[i], entries
                self.parent[i], seen[i] = NONE, i
                for e in range(self.starts[node], self.starts[node + 1]):
                    j = self.column[self.neighbours[e]]
                    while j < i and seen[j] != i:
                        seen[j] = i
                        self.below[j] += 1
                        entries += 1
                        if self.parent[j] == NONE:
                            self.parent[j] = i
                        j = self.parent[j]
                spend(&work, 4 * (entries - before))
                if entries > most_entries:
                    break
            for j in range(self.size):
                self.products += self.below[j] * (self.below[j] + 1.0) / 2
        self.stored = entries
        if entries > most_entries:
            self.products = np.inf
        return 0

    cdef int _postorder(self) except -1:
        """Renumber so that each subtree is consecutive, with its tallest child just before it."""
        scratch = np.zeros((5, self.size + 1), np.int32)
        cdef Py_ssize_t line = self.size + 1
        cdef int* sizes = <int*> cnp.PyArray_DATA(scratch)
        cdef int* tallest = sizes + line
        cdef int* cursor = sizes + 2 * line
        cdef int* renamed = sizes + 3 * line
        cdef int* copy = sizes + 4 * line
        cdef int j, up, n = self.size
        with nogil:
            for j in range(n):
                sizes[j] += 1
                up = self.parent[j]
                if up != NONE:
                    sizes[up] += sizes[j]
                    if sizes[up] == sizes[j] or self.below[j] >= self.below[tallest[up]]:
                        tallest[up] = j
            # Each node hands out the numbers below its own, from the top down.
            cursor[n] = n
            for j in range(n - 1, -1, -1):
                up = n if self.parent[j] == NONE else self.parent[j]
                if up < n and tallest[up] == j:
                    renamed[j] = renamed[up] - 1
                else:
                    renamed[j] = cursor[up] - 1
                    cursor[up] -= sizes[j]
                cursor[j] = renamed[j] - (sizes[tallest[j]] if sizes[j] > 1 else 0)
            for j in range(n):
                up = self.parent[j]
                copy[renamed[j]] = NONE if up == NONE else renamed[up]
                sizes[renamed[j]], cursor[renamed[j]] = self.below[j], self.order[j]
            for j in range(n):
                self.parent[j], self.below[j], self.order[j] = copy[j], sizes[j], cursor[j]
                self.column[cursor[j]] = j
        return 0

    cdef int _group(self) except -1:
        """A column joins the panel of its child or its sibling, if that stores few zeros."""
        cdef int j, up, width = 0
        cdef double height, entries = 0
        cdef bint joins
        self.first = <int*> self.room(self.size + 1, sizeof(int))
        with nogil:
            for j in range(self.size):
                joins = False
                if 0 < width < WIDEST and (width > 1 or self.below[j - 1] >= THIN):
                    up = self.parent[j - 1]
                    if up == j or (up != NONE and up == self.parent[j]):
                        height = self.below[up] + (up != j) + (width + 2) / 2.0
                        joins = (
                            (width + 1) * height
                            <= PADDING * (entries + self.below[j] + 1) + FREE_ZEROS
                        )
                if not joins:
                    self.first[self.count] = j
                    self.count += 1
                    width, entries = 0, 0
                width += 1
                entries += self.below[j] + 1
                self.owner[j] = self.count - 1
            self.first[self.count] = self.size
        return 0

    cdef int _list_rows(self) except -1:
        """The same paths as in `_count`, from panel to panel: first to count, then to list."""
        scratch = np.empty(2 * self.count + 1, np.int32)
        cdef int* seen = <int*> cnp.PyArray_DATA(scratch)
        cdef int* heights = seen + self.count
        cdef int i, s, node, listing
        cdef Py_ssize_t e
        cdef double work = 0
        self.row_starts = <Py_ssize_t*> self.room(self.count + 1, sizeof(Py_ssize_t))
        for listing in range(2):
            with nogil:
                for i in range(self.size):
                    node, s = self.order[i], self.owner[i]
                    if i == self.first[s]:
                        heights[s] = 0
                    if listing:
                        self.rows[self.row_starts[s] + heights[s]] = i
                    seen[s] = i
                    heights[s] += 1
                    for e in range(self.starts[node], self.starts[node + 1]):
                        s = self.owner[min(self.column[self.neighbours[e]], i)]
                        while seen[s] != i:
                            if listing:
                                self.rows[self.row_starts[s] + heights[s]] = i
                            seen[s] = i
                            heights[s] += 1
                            s = self.owner[self.parent[self.first[s + 1] - 1]]
                    spend(&work, 100 + self.below[i])
                for s in range(self.count):
                    self.row_starts[s + 1] = self.row_starts[s] + heights[s]
                    self.tallest = max(self.tallest, heights[s])
            if not listing:
                self.rows = <int*> self.room(self.row_starts[self.count], sizeof(int))
        return 0

    cdef int _locate(self) except -1:
        """Set `origin`, `places`, and the slot of each edge to a later column, in their order."""
        cdef int s, t, j, a, b, place, height, node, row
        cdef Py_ssize_t e, total = 0
        cdef const int* rows
        cdef const int* theirs
        cdef double work = 0
        self.origin = <Py_ssize_t*> self.room(self.size, sizeof(Py_ssize_t))
        self.stored = 0
        with nogil:
            for s in range(self.count):
                rows = self.rows + self.row_starts[s]
                height = self.row_starts[s + 1] - self.row_starts[s]
                for j in range(self.first[s], self.first[s + 1]):
                    self.origin[j] = self.stored
                    self.stored += height
                for a in range(self.first[s + 1] - self.first[s], height):
                    if self.owner[rows[a]] != self.owner[rows[a - 1]]:
                        total += height - a
        self.places = <int*> self.room(total, sizeof(int))
        self.slots = <Py_ssize_t*> self.room(self.starts[self.size] // 2, sizeof(Py_ssize_t))
        scratch = np.empty(self.size + 1, np.int32)
        cdef int* position = <int*> cnp.PyArray_DATA(scratch)
        cdef int* places = self.places
        cdef Py_ssize_t* slots = self.slots
        with nogil:
            for s in range(self.count):
                rows = self.rows + self.row_starts[s]
                height = self.row_starts[s + 1] - self.row_starts[s]
                for a in range(height):
                    position[rows[a]] = a
                for j in range(self.first[s], self.first[s + 1]):
                    node = self.order[j]
                    for e in range(self.starts[node], self.starts[node + 1]):
                        row = self.column[self.neighbours[e]]
                        if row > j:
                            slots[0] = self.origin[j] + position[row]
                            slots += 1
                for a in range(self.first[s + 1] - self.first[s], height):
                    t = self.owner[rows[a]]
                    if t == self.owner[rows[a - 1]]:
                        continue
                    theirs, place = self.rows + self.row_starts[t], -1
                    for b in range(a, height):
                        place = find(
                            theirs, place + 1, self.row_starts[t + 1] - self.row_starts[t], rows[b]
                        )
                        places[b - a] = place
                    places += height - a
                    spend(&work, 20 * (height - a))
        return 0

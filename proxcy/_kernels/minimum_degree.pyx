"""An order of elimination with little fill: approximate minimum degree (Amestoy, Davis and Duff).

An eliminated node becomes an *element*, which stands for the clique of its neighbours. Each
remaining node lists its elements first and then its other neighbours. Nodes with the same list
are merged, and `weight` counts the nodes that one stands for.
"""
cimport numpy as cnp
from libc.stdlib cimport free, realloc

from .arrays cimport data, indices, length
from .interrupt cimport spend

import numpy as np

cnp.import_array()

cdef enum:
    NONE = -1
    # The kinds of node. One that is gone was merged, absorbed, or left out from the start.
    REMAINING = 0
    ELEMENT = 1
    GONE = 2


cdef struct Node:
    Py_ssize_t start  # of its list in the pool
    Py_ssize_t stamp  # marks it as seen; for an element, also counts its nodes outside the pivot's
    int size, elements, weight, kind
    int degree  # for an element, the weight of its nodes
    int before, after  # in the list of its degree; while it is beside the pivot, its hash and chain
    int follower, last  # the nodes merged into it


cdef struct Graph:
    Node* nodes
    int* pool
    int* by_degree
    int* by_hash
    Py_ssize_t used, capacity, clock
    int count, remaining, least


cdef inline void link(Graph* g, int i) noexcept nogil:
    cdef Node* node = g.nodes + i
    node.before, node.after = NONE, g.by_degree[node.degree]
    if node.after != NONE:
        g.nodes[node.after].before = i
    g.by_degree[node.degree] = i
    g.least = min(g.least, node.degree)


cdef inline void unlink(Graph* g, int i) noexcept nogil:
    cdef Node* node = g.nodes + i
    if node.after != NONE:
        g.nodes[node.after].before = node.before
    if node.before != NONE:
        g.nodes[node.before].after = node.after
    else:
        g.by_degree[node.degree] = node.after


cdef inline void merge(Graph* g, int into, int i) noexcept nogil:
    g.nodes[g.nodes[into].last].follower = i
    g.nodes[into].last = g.nodes[i].last
    g.nodes[into].weight += g.nodes[i].weight
    g.nodes[i].weight, g.nodes[i].kind = 0, GONE


cdef int reserve(Graph* g, Py_ssize_t more) except -1 nogil:
    cdef int* grown
    if g.used + more > g.capacity:
        g.capacity = 2 * (g.used + more)
        grown = <int*> realloc(g.pool, g.capacity * sizeof(int))
        if grown == NULL:
            raise MemoryError()
        g.pool = grown
    return 0


cdef inline void gather(Graph* g, const int* members, int count) noexcept nogil:
    """Append the nodes to the pivot's list. A negative weight marks those that are on it."""
    cdef int k, i
    for k in range(count):
        i = members[k]
        if g.nodes[i].kind == REMAINING and g.nodes[i].weight > 0:
            g.nodes[i].weight = -g.nodes[i].weight
            g.pool[g.used] = i
            g.used += 1
            unlink(g, i)


cdef int form_element(Graph* g, int p) except -1 nogil:
    """Make the pivot an element, which absorbs those that it touches."""
    cdef Node* pivot = g.nodes + p
    cdef Node* element
    cdef Py_ssize_t start = g.used
    cdef int k
    reserve(g, g.remaining)
    pivot.kind = ELEMENT
    for k in range(pivot.elements):
        element = g.nodes + g.pool[pivot.start + k]
        if element.kind == ELEMENT:
            gather(g, g.pool + element.start, element.size)
            element.kind = GONE
    gather(g, g.pool + pivot.start + pivot.elements, pivot.size - pivot.elements)
    pivot.start, pivot.size = start, g.used - start
    return 0


cdef void measure_elements(Graph* g, const int* members, int count) noexcept nogil:
    """Set ``stamp - clock`` to the weight that each nearby element has outside the pivot's."""
    cdef Node* node
    cdef Node* element
    cdef int a, k
    for a in range(count):
        node = g.nodes + members[a]
        for k in range(node.elements):
            element = g.nodes + g.pool[node.start + k]
            if element.stamp < g.clock:
                element.stamp = g.clock + element.degree
            element.stamp += node.weight


cdef int prune(Graph* g, int p, int i) noexcept nogil:
    """Drop from the node's list what the pivot now covers. Returns the work done."""
    cdef Node* node = g.nodes + i
    cdef Node* other
    cdef int* items = g.pool + node.start
    cdef int k, elements, kept = 0, work = node.size
    cdef Py_ssize_t outside = 0
    cdef size_t key = 0
    for k in range(node.elements):
        other = g.nodes + items[k]
        if other.kind == ELEMENT and other.stamp == g.clock:
            other.kind = GONE
        elif other.kind == ELEMENT:
            outside += other.stamp - g.clock
            key += items[k]
            items[kept] = items[k]
            kept += 1
    elements = kept
    for k in range(node.elements, node.size):
        other = g.nodes + items[k]
        if other.kind == REMAINING and other.weight > 0:
            outside += other.weight
            key += items[k]
            items[kept] = items[k]
            kept += 1
    if kept == 0:  # It has no neighbour but the pivot's, and goes with the pivot at no fill.
        node.weight = -node.weight
        merge(g, p, i)
        return work
    # The list has lost the pivot or one of its elements, so there is room.
    items[kept] = items[elements]
    items[elements] = p
    node.size, node.elements = kept + 1, elements + 1
    node.degree = min(<Py_ssize_t> node.degree, outside)
    node.before = <unsigned int> key % <unsigned int> g.count
    node.after = g.by_hash[node.before]
    g.by_hash[node.before] = i
    return work


cdef bint is_stamped(Graph* g, const Node* node) noexcept nogil:
    cdef int k
    for k in range(node.size):
        if g.nodes[g.pool[node.start + k]].stamp != g.clock:
            return False
    return True


cdef void merge_twins(Graph* g, int key) noexcept nogil:
    """Merge the nodes with this hash that have the same list."""
    cdef int j, k, i = g.by_hash[key]
    cdef Node* node
    cdef Node* other
    g.by_hash[key] = NONE
    while i != NONE:
        node = g.nodes + i
        j = node.after
        if node.kind == REMAINING and j != NONE:
            g.clock += 1
            for k in range(node.size):
                g.nodes[g.pool[node.start + k]].stamp = g.clock
            while j != NONE:
                other = g.nodes + j
                if other.kind == REMAINING and other.size == node.size and is_stamped(g, other):
                    merge(g, i, j)
                j = other.after
        i = node.after


cdef double eliminate(Graph* g, int p) except -1 nogil:
    """Returns the work done."""
    cdef Node* pivot = g.nodes + p
    cdef Node* node
    cdef int a, kept = 0, total = 0
    cdef double work = 1
    unlink(g, p)
    form_element(g, p)
    cdef int* members = g.pool + pivot.start
    g.clock += 1
    measure_elements(g, members, pivot.size)
    for a in range(pivot.size):
        work += prune(g, p, members[a])
    g.clock += g.count
    for a in range(pivot.size):
        if g.nodes[members[a]].kind == REMAINING:
            merge_twins(g, g.nodes[members[a]].before)
    for a in range(pivot.size):
        node = g.nodes + members[a]
        if node.kind == REMAINING:
            node.weight = -node.weight
            total += node.weight
            members[kept] = members[a]
            kept += 1
    g.remaining -= pivot.weight
    pivot.size, pivot.degree, g.used = kept, total, pivot.start + kept
    for a in range(kept):
        node = g.nodes + members[a]
        node.degree = min(node.degree + total, g.remaining) - node.weight
        link(g, members[a])
    return work


def order(cnp.ndarray starts, cnp.ndarray neighbours, Py_ssize_t dense, double most_entries):
    """The nodes of a symmetric graph without loops or repeated edges, in order of elimination.

    Those with more than `dense` neighbours come last. Returns None as soon as the factor is seen
    to have more than `most_entries`.
    """
    cdef int i, k, done = 0, count = length(starts) - 1
    cdef const Py_ssize_t* at = indices(starts, count + 1)
    cdef const int* others = <int*> data(neighbours, cnp.NPY_INT32, at[count])
    nodes, heads = np.zeros(count * sizeof(Node), np.uint8), np.full(2 * count, NONE, np.int32)
    result = np.empty(count, np.int32)
    cdef int* out = <int*> cnp.PyArray_DATA(result)
    cdef double entries = 0, work = 0
    cdef Py_ssize_t e
    cdef Node* node
    cdef Graph g
    g.nodes, g.by_degree = <Node*> cnp.PyArray_DATA(nodes), <int*> cnp.PyArray_DATA(heads)
    g.by_hash, g.pool, g.used, g.capacity = g.by_degree + count, NULL, 0, 0
    g.count, g.remaining, g.least, g.clock = count, count, 0, 0
    try:
        with nogil:
            reserve(&g, at[count] + count)
            for i in range(count):
                if at[i + 1] - at[i] > dense:
                    g.nodes[i].kind = GONE
                    g.remaining -= 1
                    out[g.remaining] = i
            for i in range(count - 1, -1, -1):
                node = g.nodes + i
                if node.kind == REMAINING:
                    node.start, node.weight, node.follower, node.last = g.used, 1, NONE, i
                    for e in range(at[i], at[i + 1]):
                        g.pool[g.used] = others[e]
                        g.used += at[others[e] + 1] - at[others[e]] <= dense
                    node.size = node.degree = g.used - node.start
                    link(&g, i)
            while g.remaining and entries <= most_entries:
                while g.by_degree[g.least] == NONE:
                    g.least += 1
                k = g.by_degree[g.least]
                spend(&work, 10 * eliminate(&g, k))
                entries += g.nodes[k].weight * (g.nodes[k].degree + g.nodes[k].weight / 2.0)
                while k != NONE:
                    out[done] = k
                    done += 1
                    k = g.nodes[k].follower
    finally:
        free(g.pool)
    return result if entries <= most_entries else None

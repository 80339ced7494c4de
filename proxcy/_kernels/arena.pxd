"""Arrays that can grow without the GIL, and are freed with their owner."""
from cpython.mem cimport PyMem_RawFree, PyMem_RawRealloc

cdef enum:
    MOST_ARRAYS = 24


cdef struct Arena:
    void* arrays[MOST_ARRAYS]  # NULL where unused, as in a new object


cdef inline int resize(Arena* arena, void* pointer, Py_ssize_t count) except -1 nogil:
    """Make the array that `pointer` points to, or NULL, hold `count` entries of up to 8 bytes."""
    cdef void** array = <void**> pointer
    cdef int slot = 0
    while arena.arrays[slot] != array[0]:
        slot += 1
    cdef void* moved = PyMem_RawRealloc(array[0], 8 * (count + 1))
    if moved == NULL:
        with gil:
            raise MemoryError(f"There is no memory left for an array of {count} numbers.")
    arena.arrays[slot] = array[0] = moved
    return 0


cdef inline void release(Arena* arena) noexcept nogil:
    cdef int slot
    for slot in range(MOST_ARRAYS):
        PyMem_RawFree(arena.arrays[slot])

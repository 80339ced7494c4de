"""Small sizes as types.

A function that takes a ``Width*`` is compiled once for each, so its loops of length
``sizeof(Width) // sizeof(double)`` unroll. ``Any`` stands for a size known only at run time.
"""

cdef struct One:
    double slots[1]

cdef struct Two:
    double slots[2]

cdef struct Three:
    double slots[3]

cdef struct Four:
    double slots[4]

cdef struct Any:
    char unused

ctypedef fused Small:
    One
    Two
    Three
    Four

ctypedef fused Width:
    One
    Two
    Three
    Four
    Any

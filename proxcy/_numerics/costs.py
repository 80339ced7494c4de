"""What operations cost on a typical machine. Every choice of method is made from these counts.

The unit is the time that a pass over a dense X takes for one entry. Nothing reads the clock, so a
result never depends on the machine's load. ``python bench/calibrate.py`` measures each number
again; one that is off by a factor of two costs little, because near a break-even point both
choices are good.
"""

# One product in a dense Gram matrix, whose operands stay in registers.
GRAM_PRODUCT = 1 / 16
# One product in a dense matrix times a few vectors.
BLOCK_PRODUCT = 1 / 8
# Reading or writing one entry through an index.
INDEXED = 4
# Starting on a sparse column, however short.
SPARSE_COLUMN = 20
# Starting on a sparse row, in a Gram matrix.
SPARSE_ROW = 15
# Moving one entry of a sparse matrix from its column to its row.
SPARSE_TRANSPOSE = 20
# Moving one entry of a dense matrix from its row to its column.
DENSE_TRANSPOSE = 4
# One entry of a column of a C-ordered X, which comes with a whole cache line.
GATHERED = 8
# Allocating, filling and mirroring one entry of a Gram block.
BLOCK_ENTRY = 20
# A Cholesky factor of order k costs this times k**3.
FACTOR = 1 / 100
# One solve on a Gram block of order k, with its factor at hand, costs this times k**2.
BLOCK_SOLVE = 3
# One sample's loss and derivatives, with an exponential.
LOSS = 10
# A sweep of descent, as a multiple of a pass over its columns.
SWEEP = 1.5
# Updating one coordinate in descent, besides reading its column.
COORDINATE = 60
# One step of a sparse program, for each line, each entry of its factor and each product in that.
PROGRAM_LINE, FACTOR_ENTRY, FACTOR_PRODUCT = 150, 15, 1 / 5
# A dense program passes over its rows this often. For each row that takes part it makes so many
# passes over its block: with the dual's help, and without.
ROW_PASSES, DUAL_PIVOTS, SINGULAR_PIVOTS = 30, 0.5, 5
# One product of a sparse factor in doubled precision.
DOUBLED_PRODUCT = 6
# One step of a loop in Python, with its few dozen calls of NumPy.
PYTHON_STEP = 1e5
# The least work that is worth handing to another thread.
THREAD_GRAIN = 3e5
# The entries of a block that is copied for BLAS: enough for its speed, few enough for the cache.
CACHED_BLOCK = 65536


def dense_gram(n_samples: float, size: float, start: float = 0) -> float:
    """The columns from `start` on of the Gram matrix of `size` dense columns."""
    return n_samples * (size + GRAM_PRODUCT * (size**2 - start**2) / 2)


def sparse_gram(n_samples: float, size: float, start: float, stored: float, new: float) -> float:
    """The same for sparse columns with `stored` entries, `new` of them from `start` on."""
    products = new * (stored - new / 2) / n_samples
    entries = 2 * size * (size - start)
    return INDEXED * (products + entries) + SPARSE_ROW * stored + SPARSE_TRANSPOSE * new


def factor(size: float, start: float = 0) -> float:
    """Storing a Gram block and its Cholesky factor, given those of its first `start` columns."""
    return FACTOR * (size**3 - start**3) + BLOCK_ENTRY * (size**2 - start**2)


def dual_newton(n_samples: float, size: float, steps: float) -> float:
    """Solving with an n x n system: forming it twice over, and these steps with a factor each."""
    forming = n_samples * size * (GRAM_PRODUCT * n_samples + 2 * DENSE_TRANSPOSE)
    return forming + steps * (factor(n_samples) + 2 * n_samples * size + 3 * PYTHON_STEP)


def sparse_step(lines: float, entries: float, products: float) -> float:
    """One factorisation of a sparse program's system, with the solves that go with it."""
    return (
        PYTHON_STEP / 2 + PROGRAM_LINE * lines + FACTOR_ENTRY * entries + FACTOR_PRODUCT * products
    )


def dense_program(size: float, rows: float, singular: bool) -> float:
    """A cold solve on a dense block under rows, of which at most two a variable take part.

    Unless the block is `singular`, its dual finds those that bind.
    """
    lifted = size + min(rows, 2 * size)
    pivoting = (lifted - size) * lifted**2 * (SINGULAR_PIVOTS if singular else DUAL_PIVOTS)
    return 2 * PYTHON_STEP + 3 * factor(lifted) + ROW_PASSES * rows * size + pivoting

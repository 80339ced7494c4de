"""All of proxcy's parallelism. Kernels release the GIL, so threads suffice."""

from proxcy._numerics.threads.blas_limit import single_blas
from proxcy._numerics.threads.long_calls import Confined, interruptible
from proxcy._numerics.threads.pool import check_cancelled, parallel_map, split

__all__ = ["Confined", "check_cancelled", "interruptible", "parallel_map", "single_blas", "split"]

"""Holds BLAS at one thread while proxcy works.

NumPy and SciPy each carry a BLAS pool whose idle threads spin against any other. So inside
`single_blas` BLAS runs on one thread, and the work is split by `parallel_map` instead.
"""

import os
import threading
from typing import Any


def _default_threads() -> int:
    """The number of threads to use where there is no BLAS to ask, as with Apple's Accelerate."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost.isdecimal() and int(outermost) > 0:
        return int(outermost)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _limits_each_thread(library: Any) -> bool:
    """Whether threadpoolctl may set this BLAS for the calling thread alone."""
    if library.internal_api == "openblas":
        return library.threading_layer == "openmp"
    return library.internal_api == "mkl"


def _set_threads(library: Any, count: int) -> None:
    # Since threadpoolctl 3.8, the first thread to call `set_num_threads` on OpenBLAS owns the
    # setting, and calls from other threads do nothing. A fit must neither claim it nor need it.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def hold(libraries: list[Any], saved: dict[Any, int]) -> None:
    """Set the libraries to one thread, and note in `saved` those that had more."""
    for library in libraries:
        if (count := library.get_num_threads() or 1) > 1:
            saved[library] = count
            _set_threads(library, 1)


def restore(saved: dict[Any, int]) -> None:
    """Undo `hold`, except where the caller's program has chosen another number meanwhile."""
    for library, count in saved.items():
        if library.get_num_threads() == 1:
            _set_threads(library, count)
    saved.clear()


class _Visit(threading.local):
    """One thread's stay inside a `_BlasLimit`."""

    def __init__(self) -> None:
        self.depth = 0
        self.allowed = 1
        self.saved: dict[Any, int] = {}


class _BlasLimit:
    """Holds BLAS at one thread while any thread is inside.

    The last thread to leave restores the libraries that have one setting for the whole process.
    Each thread restores for itself those that have a setting for each thread.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.searched = False
        self.process_wide: list[Any] = []
        self.per_thread: list[Any] = []
        self.saved: dict[Any, int] = {}
        self.visitors: set[int] = set()
        self.visit = _Visit()

    def _find_libraries(self) -> None:
        import scipy.linalg  # noqa: F401  (loads the BLAS to be found)
        from threadpoolctl import ThreadpoolController

        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self.per_thread = [library for library in libraries if _limits_each_thread(library)]
        self.process_wide = [library for library in libraries if library not in self.per_thread]
        self.searched = True

    def __enter__(self) -> int:
        """Return the number of threads that the caller's BLAS settings allow."""
        visit = self.visit
        if visit.depth == 0:
            with self.lock:
                if not self.searched:
                    self._find_libraries()
                hold(self.process_wide, self.saved)
                hold(self.per_thread, visit.saved)
                # The most, because another package may bring a BLAS that was built for one thread.
                visit.allowed = max([1, *self.saved.values(), *visit.saved.values()])
                if not (self.process_wide or self.per_thread):
                    visit.allowed = _default_threads()
                self.visitors.add(threading.get_ident())
        visit.depth += 1
        return visit.allowed

    def __exit__(self, *exception: object) -> None:
        visit = self.visit
        if visit.depth > 1:
            visit.depth -= 1
        else:
            self._leave()

    def _leave(self) -> None:
        self.visit.depth = 0
        with self.lock:
            self.visitors.discard(threading.get_ident())
            restore(self.visit.saved)
            if not self.visitors:
                restore(self.saved)

    def reset_after_fork(self) -> None:
        """The fits that were running in the parent may never end in the child."""
        self.lock = threading.Lock()
        self.visitors.clear()
        self._leave()


single_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_blas.reset_after_fork)

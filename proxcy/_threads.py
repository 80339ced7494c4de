"""All of proxcy's parallelism: one pool of threads that run kernels with the GIL released.

NumPy and SciPy each carry a BLAS pool whose idle threads spin against any other. So inside
`single_blas` BLAS runs on one thread and the work is split here instead. Callers cut work into
pieces by its size and never by the number of threads, so results do not depend on that number.
"""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Cancelled(BaseException):
    """Unwinds a worker whose job has failed or was interrupted in another thread."""


class _Local(threading.local):
    job: "_Job | None" = None


class _BlasLimit:
    """Holds BLAS at one thread while any thread is inside; the last to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.libraries: list[Any] | None = None
        self.saved: list[int] = []
        self.depth = 0

    def __enter__(self) -> int:
        """Return the number of threads that the caller's BLAS settings allow."""
        with self.lock:
            if self.libraries is None:
                import scipy.linalg  # noqa: F401  (loads the BLAS to be found)
                from threadpoolctl import ThreadpoolController

                self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if self.depth == 0:
                self.saved = [library.get_num_threads() or 1 for library in self.libraries]
                self.apply([1] * len(self.saved))
            self.depth += 1
            # The most, because another package may bring a BLAS that was built for one thread.
            return max(self.saved) if self.saved else os.cpu_count() or 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0:
                self.apply(self.saved)

    def apply(self, counts: list[int]) -> None:
        for library, count in zip(self.libraries or (), counts):
            library.set_num_threads(count)


class _Job:
    """Items that up to `threads` threads take in turn. A job may be started inside another."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any], threads: int) -> None:
        self.function, self.threads, self.outer = function, threads, _local.job
        self.pending = list(enumerate(items))[::-1]
        self.results: list[Any] = [None] * len(items)
        self.error: BaseException | None = None
        self.helpers = 0
        self.working: set[int] = set()
        self.changed = threading.Condition(threading.Lock())

    def spare(self) -> int:
        """The threads that this job no longer has work for."""
        return 0 if self.pending else self.threads - len(self.working)

    def work(self) -> None:
        before, _local.job = _local.job, self
        try:
            self.working.add(threading.get_ident())
            while self.error is None:
                try:
                    position, item = self.pending.pop()
                except IndexError:
                    break
                self.results[position] = self.function(item)
        except BaseException as error:
            self.error = self.error or error
        finally:
            _local.job = before
            self.working.discard(threading.get_ident())

    def help(self) -> None:
        with self.changed:
            self.helpers += 1
        self.work()
        with self.changed:
            self.helpers -= 1
            self.changed.notify()

    def wait(self) -> None:
        with self.changed:
            while self.helpers:
                try:
                    self.changed.wait(0.2)
                except BaseException as error:
                    self.error = self.error or error


def _serve(jobs: "queue.SimpleQueue[_Job]") -> None:
    while True:
        jobs.get().help()


def _forget_threads() -> None:
    """A forked child has none of its parent's threads."""
    global _jobs
    _jobs = queue.SimpleQueue()
    _workers.clear()
    single_blas.lock = threading.Lock()


_local = _Local()
_jobs: "queue.SimpleQueue[_Job]" = queue.SimpleQueue()
_workers: list[threading.Thread] = []
single_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def check_cancelled() -> None:
    """Stop this thread's share of a `parallel_map` that has failed elsewhere."""
    job = _local.job
    while job is not None:
        if job.error is not None:
            raise Cancelled
        job = job.outer


def parallel_map(
    function: Callable[[T], R], items: Sequence[T], n_threads: int | None = None
) -> list[R]:
    """``[function(item) for item in items]`` on threads, the caller's among them.

    By default there are as many threads as BLAS may use, so ``threadpoolctl``,
    ``OMP_NUM_THREADS`` and joblib's workers limit them too. A nested call gets only the threads
    that the outer one has left idle, so the last of five folds runs on both of two cores.
    """
    outer = _local.job
    if outer is not None:
        n_threads = 1 + outer.spare()
    if len(items) <= 1 or n_threads == 1:
        return [function(item) for item in items]
    with single_blas as allowed:
        threads = n_threads or allowed
        helpers = min(threads, len(items)) - 1
        if helpers <= 0:
            return [function(item) for item in items]
        job = _Job(function, items, threads)
        # A caller that has run out of items only waits, so a worker must stand in for it.
        while len(_workers) < (helpers if outer is None else outer.threads):
            worker = threading.Thread(target=_serve, args=(_jobs,), name="proxcy", daemon=True)
            worker.start()
            _workers.append(worker)
        for _ in range(helpers):
            _jobs.put(job)
        job.work()
        job.wait()
    if job.error is not None:
        raise job.error
    return job.results


def interruptible(function: Callable[[], R], flops: float) -> R:
    """Call `function`, a library routine that cannot see Ctrl-C, so that Ctrl-C still works.

    A long call runs on a thread of its own, which an interrupt leaves to finish unattended.
    """
    if flops < 3e9:
        return function()
    job = _Job(lambda _: function(), [None], 1)
    thread = threading.Thread(target=job.work, name="proxcy", daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
        check_cancelled()
    if job.error is not None:
        raise job.error
    return job.results[0]


def split(size: int, work: float, grain: float = 5e5, most: int = 16) -> list[tuple[int, int]]:
    """Cut ``range(size)``, which costs `work` in all, into pieces that cost at least `grain`."""
    count = 1
    while 2 * count <= min(work / grain, most, size):
        count *= 2
    return [(size * k // count, size * (k + 1) // count) for k in range(count)]

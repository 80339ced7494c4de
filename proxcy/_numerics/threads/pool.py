"""One pool of threads.

Callers cut work into pieces by its size and never by the number of threads, so results do not
depend on that number.
"""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from proxcy._numerics.threads.blas_limit import hold, restore, single_blas

T = TypeVar("T")
R = TypeVar("R")
Tasks = queue.SimpleQueue[Callable[[], None]]

# Seconds between a waiting thread's looks for Ctrl-C or a failure elsewhere.
POLL = 0.1


class Cancelled(BaseException):
    """Unwinds a worker whose job has failed or was interrupted in another thread."""


class _Local(threading.local):
    job: "Job | None" = None


class Job:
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
        saved: dict[Any, int] = {}
        hold(single_blas.per_thread if self.pending else [], saved)
        self.work()
        restore(saved)
        with self.changed:
            self.helpers -= 1
            self.changed.notify()

    def wait(self) -> None:
        with self.changed:
            while self.helpers:
                try:
                    self.changed.wait(POLL)
                except BaseException as error:
                    self.error = self.error or error


def _serve(tasks: Tasks) -> None:
    while True:
        tasks.get()()


def start_thread(tasks: Tasks) -> threading.Thread:
    thread = threading.Thread(target=_serve, args=(tasks,), name="proxcy", daemon=True)
    thread.start()
    return thread


def _forget_workers() -> None:
    """A forked child has none of its parent's threads."""
    global _jobs
    _jobs = Tasks()
    _local.job = None
    _workers.clear()


_local = _Local()
_jobs = Tasks()
_workers: list[threading.Thread] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)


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
        job = Job(function, items, threads)
        # A caller that has run out of items only waits, so a worker must stand in for it.
        while len(_workers) < (helpers if outer is None else outer.threads):
            _workers.append(start_thread(_jobs))
        for _ in range(helpers):
            _jobs.put(job.help)
        job.work()
        job.wait()
    if job.error is not None:
        raise job.error
    return job.results


def split(size: int, work: float, grain: float = 5e5, most: int = 16) -> list[tuple[int, int]]:
    """Cut ``range(size)``, which costs `work` in all, into pieces that cost at least `grain`."""
    count = 1
    while 2 * count <= min(work / grain, most, size):
        count *= 2
    return [(size * k // count, size * (k + 1) // count) for k in range(count)]

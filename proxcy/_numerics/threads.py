"""All of proxcy's parallelism: one pool of threads that run kernels with the GIL released.

NumPy and SciPy each carry a BLAS pool whose idle threads spin against any other. So inside
`single_blas` BLAS runs on one thread and the work is split here instead. Callers cut work into
pieces by its size and never by the number of threads, so results do not depend on that number.
"""

import atexit
import ctypes
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")
Tasks = queue.SimpleQueue[Callable[[], None]]

# A library call of fewer operations than this ends within about a third of a second.
LONG_CALL = 3e9


class Cancelled(BaseException):
    """Unwinds a worker whose job has failed or was interrupted in another thread."""


class _Local(threading.local):
    job: "_Job | None" = None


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


def _hold(libraries: list[Any], saved: dict[Any, int]) -> None:
    """Set the libraries to one thread, and note in `saved` those that had more."""
    for library in libraries:
        if (count := library.get_num_threads() or 1) > 1:
            saved[library] = count
            _set_threads(library, 1)


def _restore(saved: dict[Any, int]) -> None:
    """Undo `_hold`, except where the caller's program has chosen another number meanwhile."""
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
                _hold(self.process_wide, self.saved)
                _hold(self.per_thread, visit.saved)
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
            _restore(self.visit.saved)
            if not self.visitors:
                _restore(self.saved)

    def reset_after_fork(self) -> None:
        """The fits that were running in the parent may never end in the child."""
        self.lock = threading.Lock()
        self.visitors.clear()
        self._leave()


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
        saved: dict[Any, int] = {}
        _hold(single_blas.per_thread if self.pending else [], saved)
        self.work()
        _restore(saved)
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


def _serve(tasks: Tasks) -> None:
    while True:
        tasks.get()()


def _start_thread(tasks: Tasks) -> threading.Thread:
    thread = threading.Thread(target=_serve, args=(tasks,), name="proxcy", daemon=True)
    thread.start()
    return thread


def _pin_thread_state() -> None:
    """Keep for ever what C libraries store with the current thread.

    Python clears that at exit and in a forked child. SciPy then frees the thread's SuperLU memory,
    though a factor may still use it, or leaves an exception pending.
    """
    state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))()
    ctypes.pythonapi.Py_IncRef(ctypes.c_void_p(state))


class _Runner:
    """A lasting thread that makes one library call at a time, for callers that may give up."""

    def __init__(self) -> None:
        self.tasks = Tasks()
        self.tasks.put(_pin_thread_state)
        _start_thread(self.tasks)

    @classmethod
    def idle(cls) -> "_Runner":
        try:
            return _idle_runners.pop()
        except IndexError:
            return cls()

    def call(self, function: Callable[[], R]) -> R:
        job = _Job(lambda _: function(), [None], 1)
        done = threading.Event()

        def run() -> None:
            _running_calls.add(done)
            job.work()
            _running_calls.discard(done)
            _idle_runners.append(self)
            done.set()

        self.tasks.put(run)
        while not done.wait(0.1):
            check_cancelled()
        if job.error is not None:
            raise job.error
        return job.results.pop()


def _finish_calls() -> None:
    """Wait at exit for calls that Ctrl-C left running: BLAS crashes if it is unloaded under one."""
    uncaught = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if uncaught and not hasattr(sys, "ps1"):
        return  # Python ends such a script by the signal itself, which unloads nothing.
    try:
        for done in list(_running_calls):
            while not done.wait(0.1):
                pass
    except KeyboardInterrupt:
        sys.stdout.flush()
        os._exit(128 + signal.SIGINT)


def _forget_threads() -> None:
    """A forked child has none of its parent's threads."""
    global _jobs
    _jobs = Tasks()
    _local.job = None
    _workers.clear()
    _idle_runners.clear()
    _running_calls.clear()
    single_blas.reset_after_fork()


_local = _Local()
_jobs = Tasks()
_workers: list[threading.Thread] = []
_idle_runners: list[_Runner] = []
_running_calls: set[threading.Event] = set()
_main_thread_tasks = Tasks()
single_blas = _BlasLimit()
atexit.register(_finish_calls)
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
            _workers.append(_start_thread(_jobs))
        for _ in range(helpers):
            _jobs.put(job.help)
        job.work()
        job.wait()
    if job.error is not None:
        raise job.error
    return job.results


def interruptible(function: Callable[[], R], flops: float) -> R:
    """Call `function`, a library routine that cannot see Ctrl-C, so that Ctrl-C still works.

    A long call runs on another thread, which an interrupt leaves to finish unattended.
    """
    return function() if flops < LONG_CALL else _Runner.idle().call(function)


class Confined(Generic[R]):
    """The result of an `interruptible` call, for a library that frees only where it allocated.

    It is made on a thread that never ends, and goes back there to be freed. Any thread may use
    `value`, but none may keep a reference to it.
    """

    def __init__(self, function: Callable[[], R], flops: float) -> None:
        box: list[R] = []
        self._box = box
        self._home = _main_thread_tasks
        self._maker: int | None = None
        if flops < LONG_CALL and threading.current_thread() is threading.main_thread():
            while not self._home.empty():
                self._home.get()()
            self._maker = threading.get_ident()
            box.append(function())
        else:
            runner = _Runner.idle()
            self._home = runner.tasks
            runner.call(lambda: box.append(function()))

    @property
    def value(self) -> R:
        return self._box[0]

    def __deepcopy__(self, memo: object) -> "Confined[R]":
        return self

    # The default argument outlives the module's globals at exit.
    def __del__(self, current: Callable[[], int] = threading.get_ident) -> None:
        if current() != self._maker:
            self._home.put(self._box.clear)


def split(size: int, work: float, grain: float = 5e5, most: int = 16) -> list[tuple[int, int]]:
    """Cut ``range(size)``, which costs `work` in all, into pieces that cost at least `grain`."""
    count = 1
    while 2 * count <= min(work / grain, most, size):
        count *= 2
    return [(size * k // count, size * (k + 1) // count) for k in range(count)]

"""Library calls that cannot see Ctrl-C, made on another thread so that the caller can."""

import atexit
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Generic

from proxcy._numerics.threads.pool import POLL, Job, R, Tasks, check_cancelled, start_thread

# A library call of fewer operations than this ends within about a third of a second.
LONG_CALL = 3e9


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
        start_thread(self.tasks)

    @classmethod
    def idle(cls) -> "_Runner":
        try:
            return _idle_runners.pop()
        except IndexError:
            return cls()

    def call(self, function: Callable[[], R]) -> R:
        job = Job(lambda _: function(), [None], 1)
        done = threading.Event()

        def run() -> None:
            _running_calls.add(done)
            job.work()
            _running_calls.discard(done)
            _idle_runners.append(self)
            done.set()

        self.tasks.put(run)
        while not done.wait(POLL):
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
            while not done.wait(POLL):
                pass
    except KeyboardInterrupt:
        sys.stdout.flush()
        os._exit(128 + signal.SIGINT)


_idle_runners: list[_Runner] = []
_running_calls: set[threading.Event] = set()
_main_thread_tasks = Tasks()
atexit.register(_finish_calls)
if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=_idle_runners.clear)
    os.register_at_fork(after_in_child=_running_calls.clear)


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

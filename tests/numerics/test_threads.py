import multiprocessing
import os
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from proxcy._numerics.threads import (
    Confined,
    check_cancelled,
    interruptible,
    parallel_map,
    pool,
    single_blas,
)


def blas_threads():
    return [blas["num_threads"] for blas in threadpool_info() if blas["user_api"] == "blas"]


def test_results_keep_their_order_and_calls_nest():
    nested = parallel_map(lambda a: parallel_map(lambda b: a * b, [1, 2], 2), range(9), 3)
    assert nested == [[a, 2 * a] for a in range(9)]


def test_the_last_item_gets_the_threads_that_fell_idle():
    started = threading.Barrier(2)

    def meet(barrier):
        try:
            barrier.wait(0.2)
        except threading.BrokenBarrierError:
            return False
        return True

    def work(item):
        started.wait(10)
        tries = (parallel_map(meet, [threading.Barrier(2)] * 2) for _ in range(100 * item))
        return any(all(met) for met in tries)

    assert parallel_map(work, [0, 1], 2) == [False, True]


def test_a_failure_cancels_the_other_threads():
    both = threading.Barrier(2)

    def work(item):
        both.wait(10)
        while item:
            check_cancelled()
        raise KeyError("first")

    with pytest.raises(KeyError, match="first"):
        parallel_map(work, [0, 1], 2)


def test_the_blas_setting_comes_back():
    with single_blas:
        pass
    with threadpool_limits(2):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError), single_blas, single_blas:
            assert 1 in blas_threads()
            raise ZeroDivisionError
        assert blas_threads() == before


def test_a_long_call_gives_its_result_or_its_error():
    assert interruptible(lambda: 7, 1e20) == 7
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 // 0, 1e20)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gets_threads_of_its_own():
    def meet():
        both = threading.Barrier(2)
        parallel_map(lambda _: both.wait(10), [0, 1], 2)

    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join(30)
    assert child.exitcode == 0


class FakeBlas:
    """A library as threadpoolctl shows it. MKL has a setting for each thread."""

    def __init__(self, count, internal_api="blis"):
        self.default, self.internal_api = count, internal_api
        self.setting = threading.local() if internal_api == "mkl" else SimpleNamespace()

    def get_num_threads(self):
        return getattr(self.setting, "count", self.default)

    def set_num_threads(self, count):
        self.setting.count = count


@pytest.fixture
def with_libraries(monkeypatch):
    def install(*libraries):
        found = SimpleNamespace(lib_controllers=list(libraries))
        monkeypatch.setattr(ThreadpoolController, "select", lambda self, user_api: found)
        monkeypatch.setattr(pool, "single_blas", type(single_blas)())
        return pool.single_blas

    return install


def test_a_stranger_s_serial_blas_does_not_take_the_threads_away(with_libraries):
    with with_libraries(FakeBlas(4), FakeBlas(1)) as allowed:
        assert allowed == 4


@pytest.mark.parametrize("setting, expected", [("1", 1), ("37,2", 37), ("0", 0), ("many", 0)])
def test_without_a_blas_omp_num_threads_decides(setting, expected, with_libraries, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with with_libraries() as cores:
        assert 1 <= cores <= os.cpu_count()
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    with with_libraries() as allowed:
        assert allowed == (expected or cores)


def test_a_setting_for_each_thread_is_held_and_restored_in_each(with_libraries):
    library, both = FakeBlas(4, "mkl"), threading.Barrier(2)
    limit = with_libraries(library)

    def count(_):
        both.wait(10)
        return library.get_num_threads()

    with ThreadPoolExecutor(1) as other:
        with limit:
            assert other.submit(limit.__enter__).result() == 4
            assert parallel_map(count, [0, 1]) == [1, 1]
        assert library.get_num_threads() == 4
        assert other.submit(library.get_num_threads).result() == 1
        other.submit(limit.__exit__).result()
        assert other.submit(library.get_num_threads).result() == 4


def test_overlapping_solves_hold_blas_until_the_last_one_ends():
    with threadpool_limits(3), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before = blas_threads()
        assert first.submit(single_blas.__enter__).result() == 3
        assert second.submit(single_blas.__enter__).result() == 3
        first.submit(single_blas.__exit__).result()
        during = blas_threads()
        second.submit(single_blas.__exit__).result()
        assert set(during) == {1} and blas_threads() == before


def test_a_solve_in_another_thread_leaves_threadpool_limits_working():
    with ThreadPoolExecutor(1) as other:
        other.submit(parallel_map, abs, [0, 1], 2).result()
        with threadpool_limits(3):
            assert max(blas_threads()) == 3


def test_a_limit_that_ends_during_a_solve_does_not_come_back():
    with threadpool_limits(3), ThreadPoolExecutor(1) as other:
        before = blas_threads()
        with threadpool_limits(2):
            other.submit(single_blas.__enter__).result()
        other.submit(single_blas.__exit__).result()
        assert blas_threads() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_during_solves_gets_the_blas_setting_back():
    def check():
        assert blas_threads() == before
        with single_blas as allowed:
            assert allowed == 3 and set(blas_threads()) == {1}
        assert blas_threads() == before

    with threadpool_limits(3), ThreadPoolExecutor(1) as other:
        before = blas_threads()
        child = multiprocessing.get_context("fork").Process(target=check)
        other.submit(single_blas.__enter__).result()
        with single_blas:
            child.start()
        other.submit(single_blas.__exit__).result()
    child.join(30)
    assert child.exitcode == 0


@pytest.mark.parametrize("flops", [0, 1e20])
@pytest.mark.parametrize("made_here", [True, False])
@pytest.mark.parametrize("dropped_here", [True, False])
def test_a_confined_value_is_freed_on_the_thread_that_made_it(flops, made_here, dropped_here):
    freed = queue.SimpleQueue()

    class Value:
        def __init__(self):
            self.maker = threading.current_thread()

        def __del__(self):
            freed.put(threading.current_thread() is self.maker)

    def run(function, here):
        with ThreadPoolExecutor(1) as other:
            return function() if here else other.submit(function).result()

    held = []
    run(lambda: held.append(Confined(Value, flops)), made_here)
    assert held[0].value.maker.is_alive() and freed.empty()
    run(held.clear, dropped_here)
    Confined(list, 0)  # The main thread frees what was handed back when it next makes one.
    assert freed.get(timeout=10)

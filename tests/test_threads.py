import multiprocessing
import os
import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from proxcy._threads import check_cancelled, interruptible, parallel_map, single_blas


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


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


def test_a_stranger_s_serial_blas_does_not_take_the_threads_away():
    def library(count):
        return SimpleNamespace(get_num_threads=lambda: count, set_num_threads=lambda _: None)

    limit = type(single_blas)()
    limit.libraries = [library(4), library(1)]
    with limit as allowed:
        assert allowed == 4

"""The user's limit on threads holds, and is left as it was."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from clipformula import clip
from clipformula.tools import threads


def test_the_users_thread_limit_holds(monkeypatch):
    with threadpool_limits(1):
        assert threads.n_threads() == 1
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert threads.n_threads() == 1


def test_blas_gets_its_threads_back_after_calls_that_overlap_or_fail(data):
    def limits():
        return [library["num_threads"] for library in threadpool_info()]

    with threadpool_limits(2):
        before, allowed = limits(), threads.n_threads()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: clip("y1 ~ x + (1 | id)", data), range(8)))
        with pytest.raises(KeyboardInterrupt), threads.blas_on_one_thread():
            assert 1 in limits() and threads.n_threads() == allowed
            raise KeyboardInterrupt
        assert limits() == before

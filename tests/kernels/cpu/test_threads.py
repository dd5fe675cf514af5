"""Work is shared in the same way on torch's threads and on our own."""

import threading

import pytest
import torch

from rppg_torch._kernels.cpu import threads

MUCH = 100 * threads.THREAD_VALUES


@pytest.fixture(autouse=True, params=["torch's", "our own"])
def two_threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if request.param == "our own":
        monkeypatch.setattr(threads, "_openmp_entry", lambda process: None)


@pytest.mark.parametrize("items", [0, 1, 2, 7, 100])
def test_each_item_is_done_once(items):
    done = []
    threads.in_threads(lambda start, stop: done.extend(range(start, stop)), items, MUCH)
    assert sorted(done) == list(range(items))


def test_two_threads_work_at_once_and_an_error_on_the_other_is_raised():
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def work(start, stop):
        both.wait()
        if threading.get_ident() != caller:
            raise MemoryError("on the other thread")

    with pytest.raises(MemoryError, match="other thread"):
        threads.in_threads(work, 2, MUCH)

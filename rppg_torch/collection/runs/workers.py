"""Decoding in worker processes, so that a crash or a hang costs one video."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any

import cv2
import numpy as np
import torch

from rppg_torch._kernels.cpu.threads import may_be_forked
from rppg_torch._system.memory import keep_freed_memory
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.functional.pixels import anchor_at, locate
from rppg_torch.pipeline.frames.crops import Crops, Sink
from rppg_torch.pipeline.frames.motion import MotionRecorder
from rppg_torch.video.chunk import Chunk

TICK_S = 0.5
KILLED = 9  # the signal, which Windows does not have
MAX_ON_WINDOWS = 60  # it can wait for at most 63 things at once
GPU_WORKERS = 4  # a GPU has few decoders, and each process takes some of its memory
Work = Callable[[Job, Sink], Any]  # any `Crops` that it gives the sink arrive before its result


def _leave_with(parent: int) -> None:
    handle = multiprocessing.parent_process()  # Windows goes on reporting a dead parent's number
    while os.getppid() == parent and (sys.platform != "win32" or (handle and handle.is_alive())):
        time.sleep(TICK_S)
    os._exit(1)


def _serve(connection: Connection, parent: int, work: Work, is_forked: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()
    keep_freed_memory()
    torch.set_num_threads(1)
    if not is_forked:
        cv2.setNumThreads(1)

    def send(message: Any) -> None:
        if isinstance(message, Crops):
            message = message._replace(pictures=message.pictures.cpu())
        connection.send_bytes(pickle.dumps(message))  # by value: shared memory may be scarce

    while True:
        job = pickle.loads(connection.recv_bytes())
        try:
            result = work(job, send)
        except Exception as error:
            result = Failure.of(job, error)
        send(result)


@cache
def _load_kernels() -> None:
    """Load or compile them once, here, so that no forked worker has to."""
    chunk = Chunk.from_rgb([0], np.zeros((1, 32, 32, 3), np.uint8))
    locate(chunk.planes[0], anchor_at(chunk.planes[0], chunk.beside(np.array([[0, 0, 9, 9, 0]]))))
    MotionRecorder().add(np.arange(1), chunk, {})


@contextmanager
def _without_main() -> Iterator[None]:
    """Keep a spawned worker from running the user's script again. It needs nothing from that."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _ready_to_fork() -> Iterator[None]:
    """End OpenCV's threads, which a fork would lose and then wait for.

    In a process that was itself forked they are lost already, and ending them would hang.
    """
    if may_be_forked():
        yield
        return
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(before)


@contextmanager
def _allowed_children() -> Iterator[None]:
    """A pool's process may have none, lest they outlive it. Our workers leave with their parent."""
    process = multiprocessing.current_process()
    was_daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was_daemon


class _Worker:
    def __init__(self, work: Work, *, forks: bool, on_gpu: bool = False) -> None:
        # A fork starts at once, where a spawn imports torch again, but CUDA does not survive one.
        forked, self.on_gpu = forks and sys.platform == "linux" and not on_gpu, on_gpu
        context: Any = multiprocessing.get_context("fork" if forked else "spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, os.getpid(), work, forked), daemon=True
        )
        with _allowed_children(), _ready_to_fork() if forked else _without_main():
            self._process.start()
        theirs.close()

    def give(self, job: Job, timeout_s: float) -> None:
        self.job, self.deadline = job, time.monotonic() + timeout_s
        try:
            self.connection.send_bytes(pickle.dumps(job.without_models()))
        except OSError:
            self._process.kill()  # `take` will report it

    def take(self) -> Any:
        try:
            return pickle.loads(self.connection.recv_bytes())
        except (EOFError, OSError):
            self._process.join(TICK_S)
            code, source = self._process.exitcode, self.job.source
            self.stop()
        if code == -KILLED:
            return Failure(
                f"the system killed the worker that read {source}, most likely for lack of memory; "
                "run again with fewer workers, or more memory",
                False,
            )
        return Failure(
            f"the decoder crashed on {source} (exit code {code}); encode it again", False
        )

    def kill(self) -> None:
        self._process.kill()

    def stop(self) -> None:
        self.kill()
        self._process.join()
        self.connection.close()


def _stop_all(workers: list[_Worker]) -> None:
    for worker in workers:  # They all end at once, so that no wait follows another.
        worker.kill()
    while workers:
        workers.pop().stop()


class Crew:
    """Workers, which serve one run after another until they are closed.

    The first few do `gpu_work` in place of `work`, if there is any.
    """

    def __init__(self, work: Work, gpu_work: Work | None = None, *, forks: bool = True) -> None:
        self._work, self._gpu_work, self._forks = work, gpu_work, forks
        self._idle: list[_Worker] = []

    def close(self) -> None:
        _stop_all(self._idle)

    def _worker_for(self, job: Job, busy: list[_Worker]) -> _Worker:
        if self._idle:
            return self._idle.pop()
        if not job.is_scanned:
            _load_kernels()
        if self._gpu_work and sum(worker.on_gpu for worker in busy) < GPU_WORKERS:
            return _Worker(self._gpu_work, forks=False, on_gpu=True)
        return _Worker(self._work, forks=self._forks)

    def _release(self, worker: _Worker, result: Any) -> None:
        if worker.on_gpu and isinstance(result, Failure) and not result.lasting:
            worker.stop()  # an error on a GPU may spoil all later work of its process
        if not worker.connection.closed:
            self._idle.append(worker)

    def run(
        self, jobs: Iterable[Job], workers: int, timeout_s: float
    ) -> Generator[list[tuple[Job, Any]], None, None]:
        """Yield, at least every `TICK_S`, the crops, results and failures that have arrived."""
        waiting, busy, arrived = iter(jobs), list[_Worker](), list[tuple[Job, Any]]()
        workers = min(workers, MAX_ON_WINDOWS) if sys.platform == "win32" else workers
        try:
            while True:
                while len(busy) < workers and (job := next(waiting, None)) is not None:
                    busy.append(self._worker_for(job, busy))
                    busy[-1].give(job, timeout_s)
                paused = time.monotonic()
                yield arrived
                if not busy:
                    return
                for worker in busy:  # it may have been waiting for its crops to be taken
                    worker.deadline += time.monotonic() - paused
                arrived, ready = [], wait([worker.connection for worker in busy], TICK_S)
                for worker in list(busy):
                    if worker.connection in ready:
                        message = worker.take()
                    elif time.monotonic() > worker.deadline and not worker.connection.poll():
                        worker.stop()
                        cause = f"{worker.job.source} hit the time limit of {timeout_s:g} s"
                        message = Failure(f"{cause}; raise the timeout", False)
                    else:
                        continue
                    arrived.append((worker.job, message))
                    if not isinstance(message, Crops):
                        busy.remove(worker)
                        self._release(worker, message)
        finally:
            _stop_all(busy)

"""Decoding in worker processes, so that a crash or a hang costs one video."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any

import cv2
import numpy as np
import torch

from rppg_torch._system.memory import keep_freed_memory
from rppg_torch.collection.runs.outcome import Failure, Job
from rppg_torch.functional.pixels import anchor_at, locate
from rppg_torch.pipeline.frames.crops import Crops, Sink
from rppg_torch.pipeline.frames.motion import MotionRecorder
from rppg_torch.video.chunk import Chunk

TICK_S = 0.5
MAX_ON_WINDOWS = 60  # it can wait for at most 63 things at once
GPU_WORKERS = 4  # a GPU has few decoders, and each process takes some of its memory
Work = Callable[[Job, Sink], Any]  # any `Crops` that it gives the sink arrive before its result


def _leave_with(parent: int) -> None:
    handle = multiprocessing.parent_process()  # Windows goes on reporting a dead parent's number
    while os.getppid() == parent and (sys.platform != "win32" or (handle and handle.is_alive())):
        time.sleep(TICK_S)
    os._exit(1)


def _serve(connection: Connection, parent: int, work: Work) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()
    keep_freed_memory()
    torch.set_num_threads(1)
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


class _Worker:
    def __init__(self, work: Work, on_gpu: bool = False) -> None:
        # A fork starts at once, where a spawn imports torch again, but CUDA does not survive one.
        forked, self.on_gpu = sys.platform == "linux" and not on_gpu, on_gpu
        context: Any = multiprocessing.get_context("fork" if forked else "spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, os.getpid(), work), daemon=True
        )
        before = cv2.getNumThreads()
        cv2.setNumThreads(1)  # ends OpenCV's threads, which a fork would lose and then wait for
        with nullcontext() if forked else _without_main():
            self._process.start()
        cv2.setNumThreads(before)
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
            self.stop()
            code = self._process.exitcode
            return Failure(
                f"the decoder crashed on {self.job.source} (exit code {code}); encode it again",
                False,
            )

    def kill(self) -> None:
        self._process.kill()

    def stop(self) -> None:
        self.kill()
        self._process.join()
        self.connection.close()


def run_all(
    work: Work, jobs: Iterable[Job], workers: int, timeout_s: float, gpu_work: Work | None = None
) -> Generator[list[tuple[Job, Any]], None, None]:
    """Yield, at least every `TICK_S`, the crops, results and failures that have arrived.

    The first few workers do `gpu_work` in place of `work`, if there is any.
    """
    waiting, busy, idle = iter(jobs), list[_Worker](), list[_Worker]()
    workers = min(workers, MAX_ON_WINDOWS) if sys.platform == "win32" else workers
    arrived: list[tuple[Job, Any]] = []
    try:
        while True:
            while len(busy) < workers and (job := next(waiting, None)) is not None:
                if not (idle or job.is_scanned):
                    _load_kernels()
                if idle:
                    busy.append(idle.pop())
                elif gpu_work and sum(worker.on_gpu for worker in busy) < GPU_WORKERS:
                    busy.append(_Worker(gpu_work, on_gpu=True))
                else:
                    busy.append(_Worker(work))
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
                    if worker.on_gpu and isinstance(message, Failure) and not message.lasting:
                        worker.stop()  # an error on a GPU may spoil all later work of its process
                    if not worker.connection.closed:
                        idle.append(worker)
    finally:
        for worker in busy + idle:  # They all end at once, so that no wait follows another.
            worker.kill()
        for worker in busy + idle:
            worker.stop()

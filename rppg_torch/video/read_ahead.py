"""Decoding on one thread while another pools."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from rppg_torch.video.frame import Frame

CHUNK_BYTES = 2**22  # handed over at a time, so that the threads seldom wait for each other
CHUNKS_AHEAD = 3


def read_ahead(frames: Iterator[Frame]) -> Generator[Frame, None, None]:
    """Yield the same frames. Close this before the reader: it waits for the thread to finish."""

    def take() -> list[Frame]:
        chunk, size = [], 0
        while size < CHUNK_BYTES and (frame := next(frames, None)) is not None:
            chunk.append(frame)
            size += frame.planes[0].nbytes
        return chunk

    thread = ThreadPoolExecutor(1, "rppg-decode")
    try:
        pending = deque(thread.submit(take) for _ in range(CHUNKS_AHEAD))
        while chunk := pending.popleft().result():
            pending.append(thread.submit(take))
            yield from chunk
    finally:
        thread.shutdown(cancel_futures=True)

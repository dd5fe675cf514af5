"""Decoding on one thread while another pools."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from rppg_torch.video.chunk import Chunk

CHUNKS_AHEAD = 1


def read_ahead(chunks: Iterator[Chunk]) -> Generator[Chunk, None, None]:
    """Yield the same chunks. Close this before the reader: it waits for the thread to finish."""
    thread = ThreadPoolExecutor(1, "rppg-decode")
    try:
        pending = deque(thread.submit(next, chunks, None) for _ in range(CHUNKS_AHEAD))
        while (chunk := pending.popleft().result()) is not None:
            pending.append(thread.submit(next, chunks, None))
            yield chunk
    finally:
        thread.shutdown(cancel_futures=True)

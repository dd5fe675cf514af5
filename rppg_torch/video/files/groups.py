"""Decoding every other one of H.264's groups of pictures on a second core.

A decoder's own threads take successive frames, so each waits for the one before, and on two cores
all wait while a frame is pooled. Groups that start at an IDR frame need nothing from each other.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import chain, takewhile

import av

from rppg_torch.video.files.containers import Container, decode
from rppg_torch.video.files.nal import length_bytes_of, unit_headers

CORES = 2  # with more, the pooling has one of its own
GROUP_BYTES = 2**27  # of decoded frames, at most: x264's usual 250 at 640 x 480
LEAST_PACKETS = 16  # shorter groups are joined, so that the threads seldom wait for each other
IDR, PARAMETER_SETS = 5, {7, 8}  # kinds of NAL unit

Group = list[av.Packet]
Picture = av.VideoFrame | None  # as `decode` yields it


@cache
def _other_thread(process: int) -> ThreadPoolExecutor:
    """One for all files, since the allocator keeps what each new thread has freed."""
    return ThreadPoolExecutor(1, "rppg-decode")


class GroupDecoder:
    """Decodes a stream's first packets, for as long as they come in groups that can be held.

    `open_again` opens the same stream, so that each thread has a decoder with the file's tags.
    """

    def __init__(
        self, stream: av.VideoStream, open_again: Callable[[], tuple[Container, av.VideoStream]]
    ) -> None:
        self.rest: Iterator[av.Packet] = iter(())  # what `pictures` has left for another decoder
        self._length_bytes, self._open_again = length_bytes_of(stream), open_again
        bits = stream.width * stream.height * stream.format.padded_bits_per_pixel
        self._most_packets = 8 * GROUP_BYTES // max(bits, 1)
        self._ahead: Future[deque[Picture]] | None = None
        self._opened: dict[str, tuple[Container, av.VideoStream]] = {}
        self._closed = False

    def _groups(self, packets: Iterator[av.Packet]) -> Iterator[Group]:
        group: Group = []
        for packet in packets:
            kinds = {first & 31 for first, _ in unit_headers(packet, self._length_bytes)}
            if IDR in kinds and len(group) >= min(LEAST_PACKETS, self._most_packets / 2):
                yield group
                group = []
            group.append(packet)
            # Later groups may need new parameters, which only this group's decoder would see.
            changes = kinds & PARAMETER_SETS or packet.has_sidedata("new_extradata")
            if changes or len(group) > self._most_packets:
                self.rest = chain(group, packets)
                return
        yield group

    def _decoded(self, group: Group, where: str) -> Iterator[Picture]:
        if where not in self._opened:
            self._opened[where] = self._open_again()
        _, stream = self._opened[where]
        yield from decode(stream, takewhile(lambda _: not self._closed, group))
        stream.codec_context.flush_buffers()

    def _start_pair(self, groups: Iterator[Group]) -> Group | None:
        """Return a group for this thread, and start the one after it on the other."""
        own, other, self._ahead = next(groups, None), next(groups, None), None
        if other:
            self._ahead = _other_thread(os.getpid()).submit(deque, self._decoded(other, "ahead"))
        return own

    def pictures(self, packets: Iterator[av.Packet]) -> Iterator[Picture]:
        groups = self._groups(packets)
        own = self._start_pair(groups)
        while own:
            yield from self._decoded(own, "here")
            decoded = self._ahead.result() if self._ahead else deque()
            own = self._start_pair(groups)
            while decoded:  # each is let go at once, so that the other thread reuses its memory
                yield decoded.popleft()
        self.close()

    def close(self) -> None:
        self._closed = True
        if self._ahead:
            wait([self._ahead])
            self._ahead = None
        while self._opened:
            container, _ = self._opened.popitem()[1]
            container.close()

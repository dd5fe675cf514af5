"""Decoding H.264's groups of pictures side by side, with a decoder for each core.

A decoder's own threads take successive frames, so each waits for the one before, and the cores are
seldom all busy. Groups that start at an IDR frame need nothing from each other.
"""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import chain, islice, takewhile
from typing import NamedTuple

import av

from rppg_torch.video.files.containers import Container, Opener, Picture, decode
from rppg_torch.video.files.nal import length_bytes_of, unit_headers

MOST_CORES = 16  # as many as FFmpeg takes for its own threads
GROUP_BYTES = 2**27  # of decoded frames, at most: x264's usual 250 at 640 x 480
LEAST_PACKETS = 16  # shorter groups are joined, and so many pictures are handed over at a time
HELD_GROUPS = 4  # All groups that are given out hold no more frames than so many of the longest.
IDR, PARAMETER_SETS = 5, {7, 8}  # kinds of NAL unit

Group = list[av.Packet]


class _Started(NamedTuple):
    frames: int
    parts: deque[Future[list[Picture]]]


@cache
def _thread(process: int, core: int) -> ThreadPoolExecutor:
    """The same for all files, since the allocator keeps what each new thread has freed."""
    return ThreadPoolExecutor(1, "rppg-decode")


def most_packets(stream: av.VideoStream) -> int:
    """Return the length of the longest group that can be held."""
    bits = stream.width * stream.height * stream.format.padded_bits_per_pixel
    return 8 * GROUP_BYTES // max(bits, 1)


class GroupDecoder:
    """Decodes a stream's first packets, for as long as they come in groups that can be held.

    `open_again` opens the same stream, so that each thread has a decoder with the file's tags.
    """

    def __init__(self, stream: av.VideoStream, open_again: Opener, cores: int) -> None:
        self.rest: Iterator[av.Packet] = iter(())  # what `pictures` has left for another decoder
        self._length_bytes, self._open_again = length_bytes_of(stream), open_again
        self._most_packets, self._cores = most_packets(stream), min(cores, MOST_CORES)
        self._pending = deque[_Started]()
        self._opened: dict[int, tuple[Container, av.VideoStream]] = {}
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

    def _decoded(self, group: Group, core: int) -> Iterator[Picture]:
        if core not in self._opened:
            self._opened[core] = self._open_again()
        _, stream = self._opened[core]
        yield from decode(stream, takewhile(lambda _: not self._closed, group))
        stream.codec_context.flush_buffers()

    def _start(self, number: int, group: Group) -> None:
        core = number % self._cores
        pictures, thread = self._decoded(group, core), _thread(os.getpid(), core)
        parts = [islice(pictures, LEAST_PACKETS) for _ in group[::LEAST_PACKETS]]
        futures = deque(thread.submit(list, part) for part in (*parts[1:], pictures))
        self._pending.append(_Started(len(group), futures))

    def _has_room_for(self, group: Group) -> bool:
        """One group more than there are cores is given out, so that none waits for another."""
        frames = len(group) + sum(started.frames for started in self._pending)
        return len(self._pending) <= self._cores and frames <= HELD_GROUPS * self._most_packets

    def _oldest_group(self) -> Iterator[Picture]:
        parts = self._pending[0].parts
        while parts:  # each is let go at once, so that its memory is used again
            yield from parts[0].result()
            parts.popleft()
        self._pending.popleft()

    def pictures(self, packets: Iterator[av.Packet]) -> Iterator[Picture]:
        for number, group in enumerate(self._groups(packets)):
            while self._pending and not self._has_room_for(group):
                yield from self._oldest_group()
            self._start(number, group)
        while self._pending:
            yield from self._oldest_group()
        self.close()

    def close(self) -> None:
        self._closed = True
        wait([part for started in self._pending for part in started.parts])
        self._pending.clear()
        while self._opened:
            container, _ = self._opened.popitem()[1]
            container.close()

"""Keeping the good frames before damage at a file's end.

A decoder's threads report damage several packets late. If that is after the last packet, PyAV stops
asking for frames, and those that are still held are lost. One thread then decodes the end again.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice

import av

from rppg_torch.video.files.containers import Opener, Picture, decode

HELD = 32  # frames: more than a decoder's threads and its reordering hold back
MOST_PACKETS = 600  # in a group that is kept, which bounds the memory


def decode_to_the_end(
    stream: av.VideoStream, packets: Iterable[av.Packet], open_again: Opener
) -> Iterator[Picture]:
    """Yield as `decode` does. `open_again` gives the same stream, with one thread."""
    groups, shown = deque[list[av.Packet]]([[]], 2), deque[int | None](maxlen=2 * HELD)

    def keep(packet: av.Packet) -> av.Packet:
        if len(groups[-1]) >= (HELD if packet.is_keyframe else MOST_PACKETS):
            groups.append([])
        groups[-1].append(packet)
        return packet

    for picture in decode(stream, map(keep, packets)):
        shown.extend([picture.pts] if picture else [])
        yield picture
    kept = [*dropwhile(lambda packet: not packet.is_keyframe, chain(*groups))]
    missing = {packet.pts for packet in kept[-HELD:] if not packet.is_discard} - {*shown}
    if missing and shown and shown[-1] is not None:
        container, alone = open_again()
        with container:
            again = dropwhile(lambda each: not each or each.pts != shown[-1], decode(alone, kept))
            yield from islice(again, 1, None)

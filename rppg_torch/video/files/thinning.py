"""Leaving out, before they are decoded, frames that nothing refers to and that hold little pulse.

With few bits such a frame is only a blend of its neighbours. At a high frame rate it is not needed.
"""

import bisect

import av

from rppg_torch.video.files.nal import length_bytes_of, unit_headers

FEW_BITS_PER_PIXEL = 0.01
AMPLE_FPS = 24.0  # frames that are closer than this add only a little light
SETTLING_PACKETS = 32  # are all decoded, so that the decoder learns how far frames are reordered
RECENT = 32  # frames, more than any codec reorders
ROUNDING = 1.02  # timestamps are often whole milliseconds
H264_SLICES, HEVC_SLICES, HEVC_FIRST_KEY = range(1, 6), range(32), 16


class Thinner:
    """Is shown a stream's packets in decoding order, and says which to leave out.

    No gap that it makes is longer than a frame at `least_fps`.
    """

    CODECS = ("h264", "hevc", "mpeg2video", "mpeg4")

    def __init__(
        self, stream: av.VideoStream, tick_s: float, step_s: float, least_fps: float
    ) -> None:
        self._codec = stream.codec.name
        self._length_bytes = length_bytes_of(stream)
        self._few_bytes = FEW_BITS_PER_PIXEL * stream.width * stream.height / 8
        self._step = step_s / tick_s
        self._longest_gap = ROUNDING / least_fps / tick_s
        self._ample_gap = min(ROUNDING / AMPLE_FPS / tick_s, self._longest_gap)
        self._top_layer = 0
        self.restart()

    def restart(self) -> None:
        self._kept: list[int] = []  # recent stamps, in order
        self._left_out: list[int] = []
        self._count = 0

    def _is_unreferenced(self, packet: av.Packet) -> bool:
        if self._codec.startswith("mpeg"):  # there, no frame that is reordered is referred to
            return True
        for first, second in unit_headers(packet, self._length_bytes):
            if self._codec == "h264" and first & 31 in H264_SLICES:
                return first & 0x60 == 0
            if self._codec == "hevc" and (kind := first >> 1 & 63) in HEVC_SLICES:
                # An even kind is not referred to within its layer, but may be from a higher one.
                self._top_layer = max(self._top_layer, layer := second & 7)
                return kind < HEVC_FIRST_KEY and kind % 2 == 0 and layer == self._top_layer
        return False

    def leaves_out(self, packet: av.Packet) -> bool:
        if (stamp := packet.pts) is None:
            return False
        self._count += 1
        place = bisect.bisect(self._kept, stamp)
        if 0 < place < len(self._kept) and self._is_unreferenced(packet):
            # The frame after it is either kept already, or will be asked about in its turn.
            gap = min(stamp + self._step, self._kept[place]) - self._kept[place - 1]
            allowed = self._longest_gap if packet.size < self._few_bytes else self._ample_gap
            if gap <= allowed and self._count > SETTLING_PACKETS and not packet.is_discard:
                bisect.insort(self._left_out, stamp)
                return True
        if not place and len(self._kept) == RECENT:  # the clock has restarted
            self.restart()
        self._kept.insert(place, stamp)
        del self._kept[:-RECENT]
        return False

    def left_out_before(self, stamp: int) -> list[int]:
        """Return the stamps that were left out before this one, each only once."""
        count = bisect.bisect(self._left_out, stamp)
        found, self._left_out = self._left_out[:count], self._left_out[count:]
        return found

"""The NAL units of an H.264 or HEVC packet, as far as their headers."""

from collections.abc import Iterator

import av

START_CODE = b"\0\0\1"


def length_bytes_of(stream: av.VideoStream) -> int:
    """Return the size of the length before each unit, or 0 if they follow start codes."""
    at, extradata = (
        {"h264": 4, "hevc": 21}.get(stream.codec.name, 0),
        stream.codec_context.extradata,
    )
    return (extradata[at] & 3) + 1 if extradata and len(extradata) > at and extradata[0] == 1 else 0


def unit_headers(packet: av.Packet, length_bytes: int) -> Iterator[bytes]:
    """Yield the first two bytes of each unit."""
    data, at = bytes(packet), 0
    if length_bytes:
        while at + length_bytes + 2 <= len(data):
            yield data[at + length_bytes : at + length_bytes + 2]
            at += length_bytes + int.from_bytes(data[at : at + length_bytes])
    else:
        while 3 <= (at := data.find(START_CODE, at) + 3) <= len(data) - 2:
            yield data[at : at + 2]

"""The video itself, with what was measured drawn on it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from typing import Any

import av
import cv2
import numpy as np
import torch
from av.video.reformatter import VideoReformatter

from rppg_torch._system.files import atomic
from rppg_torch._system.locations import located
from rppg_torch._system.progress import progress_bar
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.replay import map_in_boxes, replay
from rppg_torch.video.hdr import as_sdr
from rppg_torch.video.sources import Source

SHIFT_BITS = 4  # of OpenCV's fixed-point coordinates
LONGEST_SIDE_PX = 1920
TICKS_PER_S, BT_709 = 90_000, 1
CODING = {"crf": "20", "preset": "veryfast"}
WAVE_S = 6.0  # of the pulse are shown
STRIP_SHARE = 0.2  # of the height holds the captions
FULL_SIZE_PX = 480  # Lines and letters have their plain size in a frame of this height.
SURE, DOUBTFUL, FLUSH = (120, 230, 140), (200, 200, 200), np.array([225, 20, 50], np.float32)
FLUSH_OPACITY = 0.4  # at the top of a beat


def _line_px(size: float) -> int:
    return max(round(2 * size), 1)


def _write(
    picture: np.ndarray, text: str, corner: tuple[int, int], color: tuple[int, ...], size: float
) -> None:
    font = (cv2.FONT_HERSHEY_SIMPLEX, max(0.7 * size, 0.3))
    (_, height), _ = cv2.getTextSize(text, *font, _line_px(size))
    baseline = (corner[0], corner[1] + height)
    cv2.putText(picture, text, baseline, *font, color, _line_px(size), cv2.LINE_AA)


class _Painter:
    """Draws one measurement on the frames."""

    def __init__(self, found: Measurement, source: Source) -> None:
        self._found, windows = found, found.windows
        self._boxes, time_s = found.boxes.numpy(), torch.arange(len(found.pulse)) / found.fps
        nearest = torch.bucketize(time_s, (windows.time_s[1:] + windows.time_s[:-1]) / 2)
        self._bpm = windows.bpm[nearest].numpy()
        self._is_sure = (windows.reliable[nearest] & found._present & found.reliable).numpy()
        if not self._is_sure.any():
            return
        pulse = found.pulse.numpy()
        self._wave = (pulse / (2.5 * pulse[self._is_sure].std() + 1e-30)).clip(-1, 1)
        mapped = found.map
        if mapped is None or mapped._areas is None:
            mapped = map_in_boxes(found, source)
        assert mapped._areas is not None
        self._areas = mapped._areas.numpy()
        self._beat = (1 + found._phase_reference.numpy().clip(-1, 1)) / 2
        strength = mapped.amplitude / mapped.amplitude[mapped.perfused].nanmedian()
        self._strength = strength.clamp(max=1).where(mapped.perfused, 0).numpy()

    def flush(self, frame: np.ndarray, place: int, scale: np.ndarray) -> None:
        """Redden the perfused cells in time with the pulse."""
        if not (self._is_sure[place] and np.isfinite(area := self._areas[place]).all()):
            return
        corners, (rows, cols) = area[:4].reshape(2, 2) * scale, self._strength.shape
        center, cell = corners.mean(0), (corners[1] - corners[0]) / (cols, rows)
        turn = cv2.getRotationMatrix2D((0, 0), float(area[4]), 1)[:, :2] * cell
        reach = np.abs(turn) @ (cols / 2, rows / 2)
        left, top = (center - reach).clip(min=0).astype(int)
        right, bottom = (center + reach + 1).clip(min=0).astype(int)
        if not (part := frame[top:bottom, left:right]).size:
            return
        origin = center - 0.5 - (left, top) - turn @ ((cols - 1) / 2, (rows - 1) / 2)
        opacity = self._strength * np.float32(FLUSH_OPACITY * self._beat[place])
        opacity = cv2.warpAffine(opacity, np.column_stack([turn, origin]), part.shape[1::-1])
        part[:] = part + opacity[..., None] * (FLUSH - part) + 0.5

    def outline(self, frame: np.ndarray, place: int, scale: np.ndarray, name: str) -> None:
        if np.isfinite(box := self._boxes[place]).all():
            (left, top), (right, bottom) = (box.reshape(2, 2) * scale).round().astype(int).tolist()
            color, size = SURE if self._is_sure[place] else DOUBTFUL, len(frame) / FULL_SIZE_PX
            cv2.rectangle(frame, (left, top), (right - 1, bottom - 1), color, _line_px(size))
            _write(frame, name, (left + 3, top + 3), color, size)

    def caption(self, strip: np.ndarray, place: int, name: str, size: float) -> None:
        """Give the rate, above the last seconds of the pulse. The present is at the right."""
        strip //= 3
        name = name and f"{name}: "
        if not self._is_sure[place]:
            _write(strip, f"{name}no reliable pulse", (3, 3), DOUBTFUL, size)
            return
        _write(strip, f"{name}{self._bpm[place]:.0f} bpm", (3, 3), SURE, size)
        count, (height, width) = round(WAVE_S * self._found.fps), strip.shape[:2]
        shown = np.arange(max(place - count, 0), place + 1)
        shown = shown[self._is_sure[shown]]
        x, y = (1 - (place - shown) / count) * width, (0.68 - 0.28 * self._wave[shown]) * height
        points = (2**SHIFT_BITS * np.column_stack([x, y])).astype(np.int32)
        runs = np.split(points, 1 + np.flatnonzero(np.diff(shown) > 1))
        cv2.polylines(strip, runs, False, SURE, _line_px(size), cv2.LINE_AA, SHIFT_BITS)


def _paint(frame: np.ndarray, painters: list[_Painter], place: int, scale: np.ndarray) -> None:
    names = [str(k + 1) for k in range(len(painters))] if len(painters) > 1 else [""]
    for painter in painters:
        painter.flush(frame, place, scale)
    for painter, name in zip(painters, names):
        painter.outline(frame, place, scale, name)
    bottom = frame[-max(round(STRIP_SHARE * len(frame)), 1) :]
    for painter, name, strip in zip(painters, names, np.array_split(bottom, len(painters), 1)):
        if strip.shape[1] > 2:  # A gap parts it from the next.
            painter.caption(strip[:, 1:-1], place, name, len(frame) / FULL_SIZE_PX)


def _frames(found: Sequence[Measurement], source: Source) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each finished frame with its time. All have the first one's size, in square pixels."""
    painters, size = [_Painter(each, source) for each in found], None
    with closing(replay(found[0], source)) as chunks:
        for chunk, places in chunks:
            if size is None:
                sides = np.array([chunk.size[1] * chunk.pixel_aspect, chunk.size[0]])
                sides *= min(LONGEST_SIDE_PX / sides.max(), 1)
                size = np.maximum(sides.round().astype(int) // 2 * 2, 2)  # as H.264 needs
            scale = size / chunk.size[::-1]
            for index, place in enumerate(places):
                pixels = chunk[index].rgb().cpu()
                if pixels.dtype != torch.uint8 or chunk.transfer != "sdr":
                    levels = as_sdr(pixels.float() / torch.iinfo(pixels.dtype).max, chunk.transfer)
                    pixels = (255 * levels).round().clamp(0, 255).byte()
                frame = cv2.merge(list(pixels[0].numpy()))
                frame = cv2.resize(frame, size.tolist(), interpolation=cv2.INTER_AREA)
                _paint(frame, painters, place, scale)
                yield frame, float(chunk.time_s[index])


def _check(found: Sequence[Measurement], source: Source, path: str | os.PathLike[str]) -> None:
    if not found:
        raise ValueError("expected at least one measurement, got none")
    for each in found:
        found[0]._check_same_video(each)
        if each.boxes.nan_to_num().max() <= 1:
            raise ValueError(f"{each.source} was measured from traces, so has no video to draw on")
    for part in source if isinstance(source, list | tuple) else [source]:
        part = located(part) if isinstance(part, str) else part
        if isinstance(part, str | os.PathLike) and os.path.realpath(part) == os.path.realpath(path):
            raise ValueError(f"the overlay would replace the video {part}; choose another path")


def write_overlay(
    measurement: Measurement | Sequence[Measurement], source: Source, path: str | os.PathLike[str]
) -> None:
    """Write an MP4 of the measured video, with each region's box, rate and waveform, and no sound.

    The perfused skin is reddened with each beat. Where the rate is not reliable, there is only the
    box. Frames are streamed, and a terminal shows the progress.

    Args:
        measurement: One, or several of the same video. One with no map costs a second reading.
        source: That video, as it was given to `analyze`. Its part and its turn are remembered.
        path: Where to write, atomically.
    """
    found = [measurement] if isinstance(measurement, Measurement) else measurement
    _check(found, source, path)
    fps, convert, tick = found[0].fps, VideoReformatter().reformat, -1
    with (
        atomic(path) as file,
        av.open(f"file:{file.name}", "w", "mp4", {"movflags": "+faststart"}) as container,
        progress_bar("Seconds drawn") as progress,
    ):
        stream: Any = container.add_stream("libx264", Fraction(fps).limit_denominator(1001), CODING)
        stream.pix_fmt, stream.codec_context.time_base = "yuv420p", Fraction(1, TICKS_PER_S)
        stream.codec_context.colorspace = BT_709
        for pixels, time_s in _frames(found, source):
            if tick < 0:
                stream.height, stream.width = pixels.shape[:2]
            frame = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            frame = convert(frame, format="yuv420p", dst_colorspace=BT_709, threads=1)
            tick = max(round(time_s * TICKS_PER_S), tick + 1)
            frame.pts, frame.time_base = tick, Fraction(1, TICKS_PER_S)
            container.mux(stream.encode(frame))
            progress(time_s, len(found[0].pulse) / fps)
        container.mux(stream.encode())

"""Pixels that are not square, HDR curves, and still pictures beside the video."""

from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import torch

from benchmarks.accuracy.ordinary import pictures
from rppg_torch import analyze, read_video, track_faces
from tests.helpers import BPM, first_frame, write

TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
TAGS = {"pq": 16, "hlg": 18}


def in_hdr(picture, transfer, white_nits=203):
    """The forward curves of BT.2100."""
    light = cv2.transform(((np.arange(256, dtype="f") / 255) ** 2.4)[picture], TO_BT2020)
    if transfer == "pq":
        power = (light * white_nits / 1e4) ** 0.1593017578125
        levels = ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    else:
        light *= 0.265
        bright = 0.17883277 * np.log((12 * light - 0.28466892).clip(1e-6)) + 0.55991073
        levels = np.where(light <= 1 / 12, np.sqrt(3 * light), bright)
    return (65535 * levels).round().astype(np.uint16)


def write_hdr(path, frames, transfer, **options):
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": TAGS[transfer]}
    return write(
        path, [in_hdr(x, transfer) for x in frames], pix_fmt="yuv420p10le", tags=tags, **options
    )


@pytest.mark.parametrize("transfer", TAGS)
def test_hdr_is_pooled_as_sdr_with_a_stop_of_headroom(transfer, tmp_path):
    color = np.full((3, 32, 32, 3), (200, 150, 120), np.uint8)
    found = first_frame(write_hdr(tmp_path / "a.mp4", color, transfer))
    assert found[9, 9] == pytest.approx(color[0, 0, 0] / 255 * 0.5 ** (1 / 2.4), abs=0.01)
    clip = read_video(tmp_path / "a.mp4")
    assert clip.transfer == transfer
    assert clip.video[0, :, 9, 9].numpy() == pytest.approx(
        in_hdr(color[0], transfer)[9, 9], abs=200
    )


def test_a_real_face_in_pq_is_answered_as_in_sdr(data, tmp_path):
    frames = [x[::2, ::2] for x in pictures(data / "webcam/source.mp4")]
    path = write_hdr(tmp_path / "a.mp4", frames, "pq", encoder={"crf": "4"})
    for found in (analyze(path), analyze(read_video(path))):
        assert found.reliable
        assert found.bpm == pytest.approx(71, abs=2)


@pytest.mark.parametrize("aspect", [Fraction(5, 11), Fraction(4, 3), Fraction(24, 11)], ids=str)
@pytest.mark.parametrize("rotate", [0, 90])
def test_faces_are_found_in_pixels_that_are_not_square(aspect, rotate, frames, tmp_path):
    stored = [
        cv2.resize(x, (round(80 / aspect) * 2, 120), interpolation=cv2.INTER_AREA) for x in frames
    ]
    scale = stored[0].shape[1] / 160
    stored = np.rot90(stored, -rotate // 90, (1, 2))
    tags = {"sample_aspect_ratio": 1 / aspect if rotate else aspect}
    path = write(tmp_path / "a.mp4", stored, tags=tags)
    expected = track_faces(frames, fps=30)[-1, 0] * torch.tensor([scale, 1, scale, 1])
    found, clip = analyze(path, rotate=rotate), read_video(path, rotate=rotate)
    assert (round(found.bpm), found.reliable) == (BPM, True)
    for box in (found.boxes[-1], track_faces(clip)[-1, 0]):
        assert box.tolist() == pytest.approx(expected.tolist(), abs=6 * max(scale, 1))
    assert round(analyze(path, rotate=rotate, roi=expected).bpm) == BPM


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_a_still_picture_is_passed_over_however_large(name, frames, tmp_path):
    def add_cover(container):
        cover = container.add_stream("mjpeg", 25, width=320, height=240, pix_fmt="yuvj420p")
        frame = av.VideoFrame.from_ndarray(np.zeros((240, 320, 3), np.uint8))
        return lambda: container.mux(cover.encode(frame) + cover.encode())

    assert round(analyze(write(tmp_path / name, frames, before=add_cover)).bpm) == BPM


@pytest.mark.parametrize(("name", "bpm"), [("sar_2_1.mp4", 71), ("cover.mkv", 72)])
def test_files_from_other_encoders_give_their_rates(name, bpm, data):
    found = analyze(data / "exports" / name)
    assert (found.bpm, found.reliable) == (pytest.approx(bpm, abs=2), True)

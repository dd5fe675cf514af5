"""The way of the pixels on a device that stands in for a GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rppg_torch import CustomMethod, Live, analyze, analyze_each, read_video
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.sources import read_source
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, write
from tests.stand_in import DEVICE, OnDevice, StandIn, decoding_on_it


@pytest.fixture(scope="module")
def swaying():
    face = Face(bpm=BPM, amplitude=0.02, size=0.5, motion=0.1, motion_hz=0.3)
    return Video(face, duration_s=20, size=(240, 320)).to_numpy()


def on_device(frames):
    return OnDevice(torch.from_numpy(frames).permute(0, 3, 1, 2))


def assert_frugal_and_right(device, found, expected, frame_bytes):
    count = len(found.pulse)
    assert device.fetched <= 0.03 * count * frame_bytes
    assert device.waits <= 0.2 * count
    assert device.calls.total() <= 15 * count
    assert found.reliable
    assert (found.windows.bpm - expected.windows.bpm).abs().max() <= 0.3
    assert (found.boxes - expected.boxes).abs().max() < 0.2


def test_the_stand_in_refuses_the_hosts_tensors_and_counts_what_comes_back():
    with StandIn() as device:
        values = torch.ones(5, device=DEVICE)
        with pytest.raises(AssertionError, match="mixes devices"):
            values + torch.ones(5)
        assert (2 * values).cpu().tolist() == [2] * 5
    assert (device.waits, device.fetched, device.calls["mul"]) == (1, 20, 1)


def test_a_tensor_is_measured_where_it_lies(swaying):
    with StandIn() as device:
        found = analyze(on_device(swaying), fps=30, device=DEVICE)
    assert_frugal_and_right(device, found, analyze(swaying, fps=30), swaying[0].nbytes)


@pytest.mark.parametrize(("pix_fmt", "bytes_a_pixel"), [("yuv420p", 1.5), ("yuv420p10le", 3)])
def test_nv12_and_p010_go_from_the_decoder_to_traces(pix_fmt, bytes_a_pixel, swaying, tmp_path):
    path = write(tmp_path / "a.mp4", swaying, pix_fmt=pix_fmt)
    with StandIn() as device, decoding_on_it():
        found = analyze(path, device=DEVICE)
    assert_frugal_and_right(device, found, analyze(path), bytes_a_pixel * 240 * 320)


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv420p10le"])
def test_read_video_converts_and_turns_there(pix_fmt, frames, tmp_path):
    def turn(stream):
        stream.set_display_rotation(90, hflip=True)

    path = write(tmp_path / "a.mp4", frames[:70], pix_fmt=pix_fmt, after=turn)
    with StandIn() as device, decoding_on_it():
        clip = read_video(path, start_s=0.5, device=DEVICE)
    expected = read_video(path, start_s=0.5)
    assert device.fetched == 0
    assert clip.time_s.equal(expected.time_s)
    assert (clip.video.held.float() - expected.video).abs().max() <= 1


def test_masks_skin_maps_and_networks_stay_there(frames):
    mask, devices = np.zeros((120, 160), bool), set()
    mask[41:81, 63:99] = True

    def green(faces):
        devices.add(faces.device)
        return -faces[:, :, 1].mean((-2, -1))

    for method in ("bousefsaf", CustomMethod(green, name="green", size=8)):
        options = {"fps": 30, "rois": ["face", mask], "method": method, "map_cell_px": 20}
        with StandIn() as device:
            found = analyze_each(on_device(frames), device=DEVICE, **options)
        assert device.fetched < 0.1 * frames.nbytes
        for ours, expected in zip(found, analyze_each(frames, **options), strict=True):
            assert ours.bpm == pytest.approx(expected.bpm, abs=0.3)
            assert (ours.map.picture.int() - expected.map.picture).abs().max() <= 2
    assert DEVICE in devices


def test_live_takes_frames_that_lie_there_in_a_buffer_that_is_used_again(frames):
    live, found = Live(), []
    with StandIn():
        buffer = torch.empty(3, 120, 160, dtype=torch.uint8, device=DEVICE)
        for index, frame in enumerate(on_device(frames)):
            found.append(live.update(buffer.copy_(frame), index / 30))
    assert [round(each.bpm) for each in found if each] == [BPM] * 3


def test_videos_of_any_lengths_share_one_batch_for_rate_breaths_and_beats(long_clip, clip):
    settings = Settings()
    scans = [
        read_source(x, replace(settings, stop_s=s)).regions[0]
        for x, s in ((long_clip, None), (long_clip, 31), (clip, None))
    ]

    def on_stand_in(scans):
        with StandIn() as device:
            return [own for [own] in estimate(scans, settings, DEVICE)], device.calls

    (together, calls), (_, of_one) = on_stand_in(scans), on_stand_in(scans[:1])
    assert calls["_fft_r2c"] == of_one["_fft_r2c"]
    assert [found.breathing().reliable for found in together] == [True, True, False]
    for found, scan in zip(together, scans):
        [[alone]] = estimate([scan], settings, torch.device("cpu"))
        torch.testing.assert_close(vars(found.windows), vars(alone.windows), atol=1e-3, rtol=0)
        for name, figure in (("breathing", "per_min"), ("variability", "sdnn_ms")):
            ours, expected = (getattr(getattr(x, name)(), figure) for x in (found, alone))
            assert ours == pytest.approx(expected, abs=0.01, nan_ok=True)

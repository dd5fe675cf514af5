import math
from dataclasses import is_dataclass, replace

import numpy as np
import pytest
import torch

from rppg_torch import Live, Measurement, RppgError, analyze, analyze_each
from rppg_torch._system.devices import CPU
from rppg_torch.functional.methods import METHODS
from rppg_torch.pipeline import storage
from rppg_torch.pipeline.judging.estimation import estimate
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.sources import read_source
from tests.helpers import BPM, small


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, None) for name in METHODS),
        ("wedekind", {"separation": "pca", "by": "mm2"}),
    ],
    ids=str,
)
def test_every_method_measures_a_face(method, options, device):
    video = small(12, amplitude=0.004).to_numpy()
    found = analyze(video, fps=30, method=method, options=options, device=device, hop_s=2)
    assert found.bpm == pytest.approx(BPM, abs=2)
    assert found.reliable
    assert found.window_s == min(METHODS[method].window_s, 12)


def test_a_method_that_follows_a_lamp_is_not_reliable(frames):
    lamp = 0.9 + 0.05 * np.sin(2 * np.pi * 2 * np.arange(240) / 30)[:, None, None, None]
    found = analyze((frames * lamp).astype(np.uint8), fps=30, method="green")
    assert (round(found.bpm), found.reliable) == (120, False)


def test_arrays_tensors_and_decoders_agree(frames, clip):
    tensor, expected = torch.from_numpy(frames).permute(0, 3, 1, 2), analyze(frames, fps=30).bpm
    for source in (
        frames / 255,
        frames.astype(np.uint16) * 257,
        tensor,
        (tensor / 255).requires_grad_(),
    ):
        assert analyze(source, fps=30).bpm == pytest.approx(expected, abs=0.01)
    assert analyze(clip, decoder="decord").bpm == pytest.approx(analyze(clip).bpm, abs=0.3)


@pytest.mark.parametrize(
    ("window_s", "hop_s", "count"), [(None, 1, 27), (5, 0.5, 63), (20, 4, 5), (60, 1, 1)]
)
def test_windows_have_the_asked_length_and_hop(window_s, hop_s, count, long_clip):
    found = analyze(long_clip, window_s=window_s, hop_s=hop_s)
    assert found.windows.time_s.tolist() == [found.window_s / 2 + k * hop_s for k in range(count)]
    assert found.windows.reliable.all()
    assert (found.windows.bpm - BPM).abs().max() < 0.03 * BPM  # breathing moves it this far


def test_regions_come_back_in_their_order(clip):
    forehead, wall, cheek = analyze_each(clip, rois=["forehead", (0, 0, 30, 30), (60, 60, 100, 75)])
    assert [each.reliable for each in (forehead, wall, cheek)] == [True, False, True]
    assert cheek.boxes[0].tolist() == [60, 60, 100, 75]
    assert forehead.boxes[:, 3].max() < 50


def test_a_batch_of_unequal_videos_equals_each_alone(device):
    videos = [small(11, 25, bpm=60), small(13.5, 30, bpm=90), small(15, 15, bpm=120), small(5)]
    scans = [read_source(video.to_numpy(), Settings(fps=video.fps)).regions[0] for video in videos]
    for scan, [together] in zip(scans, estimate(scans, Settings(), device)):
        [[alone]] = estimate([scan], Settings(), CPU)
        torch.testing.assert_close(vars(together.windows), vars(alone.windows), atol=1e-3, rtol=0)


def test_the_delay_between_two_regions_has_the_right_size_and_sign():
    time_s = np.arange(600)[:, None] / 30 - np.repeat([0, 0.04], 16)
    wave = np.sin(2 * np.pi * 1.2 * time_s)[:, None, :, None] * np.array([0.4, 1, 0.7])
    video = np.array([0.8, 0.6, 0.5]) * (1 + 0.01 * wave) + np.random.default_rng(0).normal(
        0, 0.004, (600, 20, 32, 3)
    )
    face, hand = analyze_each(video, fps=30, rois=[(0, 0, 16, 20), (16, 0, 32, 20)])
    assert hand.delay_from(face) == pytest.approx(0.04, abs=0.002)
    assert (face.delay_from(hand, window_s=10) + 0.04).abs().max() < 0.003


def test_breathing_beats_amplitude_and_the_map_are_those_of_the_drawn_face(measurement):
    assert measurement.breathing().per_min == pytest.approx(15, abs=1)
    found = measurement.variability()
    assert found.mean_interval_ms == pytest.approx(60_000 / BPM, abs=3)
    assert found.sdnn_ms == pytest.approx(0.03 / 2**0.5 * 60_000 / BPM, abs=5)
    assert math.isnan(found.lf_hf)
    assert measurement.amplitude().median() == pytest.approx(0.02, rel=0.2)
    level = measurement.map.level
    assert level[len(level) // 2, 4:-4].min() > 0
    assert level[-1, 0] == level[-1, -1] == 0


def test_beats_that_the_codec_has_shifted_give_no_variability(tmp_path):
    found = analyze(small(32, amplitude=0.01).write(tmp_path / "a.mp4"))
    assert found.reliable
    assert "too noisy" in found.variability().reason


def assert_same(found, expected):
    if is_dataclass(expected):
        assert type(found) is type(expected)
        for name, value in vars(expected).items():
            assert_same(getattr(found, name), value)
    else:
        np.testing.assert_equal(np.asarray(found), np.asarray(expected))


def test_saving_and_loading_keeps_everything(measurement, clip, tmp_path):
    for saved in (measurement, replace(analyze(clip), source="\udce9", advice=("é",))):
        saved.save(tmp_path / "saved")
        assert_same(Measurement.load(tmp_path / "saved"), saved)
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def test_a_newer_damaged_or_pickled_file_is_refused(measurement, tmp_path, monkeypatch):
    path = tmp_path / "saved.npz"
    with monkeypatch.context() as later:
        later.setattr(storage, "VERSION", 99)
        measurement.save(path)
    with pytest.raises(RppgError, match="upgrade"):
        Measurement.load(path)
    for spoil in (
        lambda: path.write_bytes(path.read_bytes()[:999]),
        lambda: np.savez(path, header=np.array([{}])),
    ):
        spoil()
        with pytest.raises(RppgError, match="damaged"):
            Measurement.load(path)


def test_live_estimates_every_second_in_bounded_memory():
    video, live = small(50, 15, absent_s=(32, 99)), Live()
    found = [
        live.update(frame, 1e9 + time_s) for frame, time_s in zip(video.frames(), video.time_s)
    ]
    found = list(filter(None, found))
    assert [round(each.time_s - 1e9) for each in found] == list(range(5, 50))
    assert all(each.reliable and abs(each.bpm - BPM) < 2 for each in found[3:27])
    assert math.isnan(found[-1].bpm)
    assert len(live._scanner.frames) <= 32 * 15
    with pytest.raises(ValueError, match="backwards"):
        live.update(np.zeros((120, 160, 3), np.uint8), 0)


def test_the_live_pulse_keeps_its_shape_as_frames_arrive(frames):
    live = Live(roi=(60, 30, 100, 90))
    pulses = [live.pulse() for k, frame in enumerate(frames) if live.update(frame, k / 30)]
    torch.testing.assert_close(pulses[-1][:150], pulses[0][:150], atol=1e-4, rtol=0)
    assert np.corrcoef(pulses[-1], small().pulse[0, : len(pulses[-1])])[0, 1] > 0.8

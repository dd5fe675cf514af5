"""The public pipeline, from a file to a confidence."""

import math

import cv2
import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from rppg_torch import analyze, analyze_each, read_video, track_faces
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, small
from tests.table import noise


def as_tensor(video):
    return torch.from_numpy(video.to_numpy()).permute(0, 3, 1, 2)


@pytest.mark.parametrize("method", ["auto", "pos", "bousefsaf"])
def test_the_three_steps_give_what_analyze_gives(method):
    clip = read_video(small(14, 25, motion=0.03, absent_s=(11, 12)).to_numpy(), fps=25)
    found = F.measure(clip.video, fps=clip.fps, boxes=track_faces(clip), method=method)
    expected = analyze(clip, method=method)
    torch.testing.assert_close(found.windows.bpm[0], expected.windows.bpm, atol=0.1, rtol=0)
    assert found.reliable.tolist() == [expected.reliable] == [True]
    assert np.corrcoef(found.pulse[0], expected.pulse)[0, 1] > 0.99


def test_the_three_steps_agree_with_analyze_on_a_real_recording(data):
    clip = read_video(data / "ubfc/subject5/vid.mp4", stop_s=20)
    found = F.measure(clip.video, fps=clip.fps, boxes=track_faces(clip))
    expected = analyze(data / "ubfc/subject5/vid.mp4", stop_s=20)
    assert (found.windows.bpm[0] - expected.windows.bpm).abs().mean() < 0.2


def test_everyone_is_tracked_from_left_to_right():
    people = Face(bpm=60, center=(0.25, 0.5)), Face(bpm=95, center=(0.75, 0.5), size=0.55)
    clip = read_video(Video(*people, duration_s=6).to_numpy(), fps=30)
    boxes = track_faces(clip, everyone=True)
    torch.testing.assert_close(boxes, torch.stack([m.boxes for m in analyze_each(clip)], 1))
    assert F.measure(clip.video, fps=30, boxes=boxes).bpm.tolist() == pytest.approx([60, 95], abs=1)
    assert track_faces(clip)[0, 0, 0] > 160


def test_a_lamp_is_cancelled_and_gradients_reach_the_pixels(device):
    scene = Video(Face(bpm=66), duration_s=10, fps=15, size=(120, 160), flicker=(0.01, 0.03, 0.015))
    video = (as_tensor(scene).to(device) / 255).requires_grad_()
    found = F.measure(video, fps=15, boxes=torch.tensor(scene.boxes))
    assert (found.bpm.round().item(), found.reliable.item()) == (66, True)
    for result in (found.bpm, found.pulse.square()):
        [gradient] = torch.autograd.grad(result.sum(), video, retain_graph=True)
        assert gradient.isfinite().all()
        assert gradient[..., 50:70, 70:90].abs().max() > 0


def test_an_absent_face_has_no_rate_and_spoils_no_other():
    scene = small()
    boxes = torch.tensor(scene.boxes).repeat(1, 2, 1)
    boxes[:, 1] = math.nan
    found = F.measure(as_tensor(scene), fps=30, boxes=boxes)
    assert found.bpm[0].round() == BPM
    assert found.bpm[1].isnan()
    assert found.reliable.tolist() == [True, False]


@pytest.mark.parametrize("sums", [0, 1], ids=["white", "drift"])
@pytest.mark.parametrize("count", [300, 1800])
def test_noise_is_seldom_reliable(sums, count):
    signals = noise(200, count).float()
    found = F.track_rate(signals.cumsum(-1) if sums else signals, fps=30)
    assert found.windows.reliable.float().mean() <= 0.01
    assert found.reliable.float().mean() <= 0.02


def test_noise_that_was_band_passed_is_seldom_reliable():
    signals = F.bandpass(noise(200, 900).float(), fps=30, band_hz=(0.75, 2.5), order=2)
    found = F.track_rate(signals, fps=30)
    assert found.windows.reliable.float().mean() <= 0.01
    assert found.reliable.float().mean() <= 0.02


@pytest.mark.parametrize(("fps", "unit"), [(12, 1e-6), (30, 1), (250, 1e5)])
def test_a_ramp_is_tracked_in_any_unit_and_at_any_rate(fps, unit):
    time_s = torch.arange(40 * fps) / fps
    signal = torch.sin(2 * torch.pi * (time_s + time_s**2 / 160)) + 0.3 * noise(len(time_s)).float()
    found = F.track_rate(unit * signal, fps=fps)
    assert (found.windows.bpm - 60 * (1 + found.windows.time_s / 80)).abs().max() < 1
    assert found.reliable
    assert found.pulse.shape == signal.shape


def test_boxes_follow_known_shifts_and_zooms_to_a_tenth_of_a_pixel(device):
    picture = cv2.GaussianBlur(np.random.default_rng(0).random((96, 128, 3), "f"), None, 3)
    turns = np.linspace(0, 2 * np.pi, 30)
    moves = [(1 + 0.04 * np.sin(t), 6 * np.sin(t), 3.3 * np.sin(2 * t)) for t in turns]
    first, frames, expected = np.array([[30.0, 20, 70, 70], [60, 30, 105, 75]]), [], []
    for zoom, dx, dy in moves:
        centre = (zoom - 1) / 2  # OpenCV counts from the first pixel's centre
        matrix = np.array([[zoom, 0, dx + centre], [0, zoom, dy + centre]])
        frames.append(cv2.warpAffine(picture, matrix, (128, 96), borderMode=cv2.BORDER_REFLECT))
        expected.append(zoom * first + (dx, dy, dx, dy))
    video = torch.tensor(np.array(frames), device=device).permute(0, 3, 1, 2)
    found = F.track_boxes(torch.stack([video, video.flip(0)]), torch.tensor(first))
    assert np.abs(found[0].cpu().numpy() - expected).max() < 0.1
    assert np.abs(found[1].cpu().numpy() - expected[::-1]).max() < 0.1


def test_a_mask_weighs_pixels_as_numpy_does():
    video, mask = noise(5, 3, 8, 6).sigmoid(), noise(5, 8, 6, seed=1).relu()
    expected = np.average(video, (2, 3), np.broadcast_to(mask[:, None], video.shape)).T
    np.testing.assert_allclose(F.pool(video, mask=mask).traces[0, 0, 0], expected)

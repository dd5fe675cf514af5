"""`lock_in`, against known sines, SciPy and real noise."""

import math

import numpy as np
import pytest
import torch
from scipy import signal as scipy_signal
from torch.utils._pytree import tree_leaves

import rppg_torch.functional as F
from benchmarks.accuracy import locking
from benchmarks.calls import calls_of
from tests.table import noise


def turns(fps, duration_s, bpm=72.0, ramp_bpm=0.0, delay_s=0.0):
    """The phase of a heart that speeds up, and that breathing swings by 4 bpm."""
    time_s = torch.arange(round(fps * duration_s), dtype=torch.float64) / fps - delay_s
    steady = bpm * time_s + ramp_bpm * time_s**2 / (2 * duration_s)
    return 2 * math.pi * (steady + 4 * torch.sin(1.3 * time_s) / 1.3) / 60


def ppg(phase):
    return phase.sin() + 0.4 * (2 * phase + 1).sin() + 0.15 * (3 * phase).sin()


@pytest.mark.parametrize("seed", range(12))
def test_any_rate_delay_and_unit_is_found_under_drift_and_harmonics(seed):
    rng = np.random.default_rng(seed)
    fps, bpm, ramp_bpm = rng.choice([15, 25, 30, 120]), rng.uniform(45, 130), rng.uniform(0, 25)
    size, delay_s = 10 ** rng.uniform(-6, 3), rng.uniform(-0.15, 0.15)
    reference = 7 + 50 * ppg(turns(fps, 40, bpm, ramp_bpm))
    drift = 300 + 20 * torch.linspace(0, 9, len(reference)).sin()
    signal = size * (drift + ppg(turns(fps, 40, bpm, ramp_bpm, delay_s)))
    found = F.lock_in(signal.float(), reference.float(), fps=float(fps))
    assert found.amplitude == pytest.approx(size, rel=0.02)
    assert found.delay_s == pytest.approx(delay_s, abs=0.001 + 0.02 * abs(delay_s))
    assert found.coherence > 0.97


def test_a_steady_sine_agrees_with_scipys_cross_spectrum():
    time_s = torch.arange(1800, dtype=torch.float64) / 30
    reference = torch.sin(2 * math.pi * 1.3 * time_s)
    signals = 0.5 * torch.sin(2 * math.pi * 1.3 * (time_s - 0.05)) + 0.3 * noise(20, 1800)
    freqs, cross = scipy_signal.csd(
        reference.numpy(), signals.numpy(), 30, "boxcar", 1800, scaling="spectrum"
    )
    cross, found = cross[:, np.abs(freqs - 1.3).argmin()], F.lock_in(signals, reference, fps=30)
    np.testing.assert_allclose(found.amplitude, 2 * np.abs(cross), atol=0.005)
    np.testing.assert_allclose(found.delay_s, -np.angle(cross) / (2 * math.pi * 1.3), atol=0.001)
    assert found.amplitude_error.mean() == pytest.approx(0.3 * math.sqrt(2 / 1800), rel=0.07)


@pytest.mark.parametrize("duration_s", [10, 60, 200])
@pytest.mark.parametrize("kind", ["white", "drift", "gaps"])
def test_most_values_lie_within_two_errors(kind, duration_s):
    reference, late = ppg(turns(15, duration_s)), turns(15, duration_s, delay_s=0.03).sin()
    spread = 0.2 * math.sqrt(duration_s) * noise(1000, len(late))
    if kind == "drift":
        spread = spread.cumsum(-1) / 2
    if kind == "gaps":  # in which the signal is something else
        is_present = torch.arange(len(late)) < 0.7 * len(late)
        reference, late = reference * is_present, late * is_present
    found = F.lock_in(late + spread, reference, fps=15)
    assert 0.88 <= ((found.amplitude - 1).abs() <= 2 * found.amplitude_error).float().mean() <= 0.99
    assert 0.88 <= ((found.delay_s - 0.03).abs() <= 2 * found.delay_error_s).float().mean() <= 0.99


def test_errors_are_honest_in_real_noise(data):
    faces = [data / f"ubfc/subject{number}/vid.mp4" for number in (3, 5, 12)]
    shares = np.mean([locking.coverage(face, data / "ubfc/subject9", 10) for face in faces], 0)
    assert all(0.9 <= share <= 0.99 for share in shares), shares


def test_noise_adds_nothing_to_the_amplitude_and_alone_has_no_delay():
    reference = turns(30, 20).sin()
    found = F.lock_in(reference + 6 * noise(2000, 600), reference, fps=30)
    assert found.amplitude.square().mean() == pytest.approx(1, abs=0.05)
    alone = F.lock_in(noise(2000, 600), reference, fps=30)
    assert (alone.amplitude == 0).float().mean() > 0.5
    assert alone.coherence.mean() == pytest.approx(1 / 10, abs=0.01)  # one taper's share of ten
    assert alone.delay_error_s.median() == pytest.approx(60 / 72 / math.sqrt(12), rel=0.02)


def test_windows_follow_a_swelling_and_a_growing_delay():
    time_s = torch.arange(1800) / 30
    signal = (1 + time_s / 60) * turns(30, 60, delay_s=time_s / 1000).sin()
    found = F.lock_in(signal, turns(30, 60).sin(), fps=30, window_s=10, hop_s=5)
    centers_s = torch.arange(5.0, 56, 5, dtype=torch.float64)
    torch.testing.assert_close(found.amplitude, 1 + centers_s / 60, atol=0.02, rtol=0)
    torch.testing.assert_close(found.delay_s, centers_s / 1000, atol=0.003, rtol=0)


def test_breathing_can_be_locked_in_to():
    phase = 2 * math.pi * 0.25 * torch.arange(1200) / 10
    found = F.lock_in(3 * (phase - math.pi / 4).sin(), ppg(phase), fps=10, band_hz=(0.1, 0.8))
    assert (found.amplitude, found.delay_s) == pytest.approx((3, 0.5), rel=0.01)


def test_a_flat_reference_measures_nothing():
    found = F.lock_in(noise(3, 300), torch.zeros(300), fps=30, window_s=5)
    assert not found.amplitude.any()
    assert not found.coherence.any()
    assert (found.delay_error_s > 1).all()


CLOCKS = [(25, 21.3), (60, 7.1), (7, 33), (30, 16)]


def uneven(clocks):
    references = [ppg(turns(*x, bpm=60 + 9 * k)) for k, x in enumerate(clocks)]
    cells = [x + noise(2, 3, len(x), seed=k) for k, x in enumerate(references)]
    padded = [
        torch.nn.utils.rnn.pad_sequence([x.movedim(-1, 0) for x in each], True, math.nan)
        for each in (cells, references)
    ]
    timing = {"fps": torch.tensor([x for x, _ in clocks]), "lengths": [*map(len, references)]}
    return cells, references, (padded[0].movedim(1, -1), padded[1][:, None, None]), timing


@pytest.mark.parametrize("window_s", [None, 10])
def test_an_uneven_batch_of_cells_is_each_video_alone(window_s):
    cells, references, padded, timing = uneven(CLOCKS)
    found = F.lock_in(*padded, **timing, window_s=window_s)
    for k, (fps, _) in enumerate(CLOCKS):
        alone = F.lock_in(cells[k], references[k], fps=fps, window_s=window_s)
        for ours, expected in zip(tree_leaves(found), tree_leaves(alone), strict=True):
            count = expected.shape[-1] if window_s else None
            torch.testing.assert_close(ours[k, ..., :count], expected)
            assert not window_s or ours[k, ..., count:].isnan().all()


def test_more_videos_take_no_more_calls():
    def calls(clocks):
        *_, padded, timing = uneven(clocks)
        return calls_of(lambda: F.lock_in(*(x.nan_to_num() for x in padded), **timing, window_s=5))

    calls(CLOCKS)
    assert calls([*CLOCKS, (15, 9), (24, 12), (31, 8)]) <= 1.02 * calls(CLOCKS)


def test_one_reference_serves_items_with_their_own_lengths():
    reference = turns(30, 20).sin()
    signals = torch.tensor([[1.0], [2.0]]) * reference
    signals[0, 300:] = math.nan
    found = F.lock_in(signals, reference, fps=30, lengths=[300, 600])
    assert found.amplitude.tolist() == pytest.approx([1, 2], rel=0.01)


def test_the_gradient_reaches_the_reference_too():
    reference = (ppg(turns(8, 12)) + 0.1 * noise(96)).requires_grad_()
    signal = turns(8, 12, delay_s=0.05).sin() + 0.2 * noise(96, seed=1)
    assert torch.autograd.gradcheck(
        lambda x: tuple(tree_leaves(F.lock_in(signal, x, fps=8))), reference, fast_mode=True
    )


@pytest.mark.parametrize(
    ("reference", "options", "message"),
    [
        (torch.zeros(40), {}, r"\(\.\.\., 50\), got \(40,\)"),
        (torch.zeros(2, 50), {}, r"\(2, 1, 50\)"),
        (torch.zeros(50), {"band_hz": (0, 4)}, "starts above 0"),
        (torch.zeros(50), {"band_hz": (20, 30)}, "below fps / 2"),
    ],
)
def test_wrong_arguments_are_named(reference, options, message):
    with pytest.raises(ValueError, match=message):
        F.lock_in(torch.zeros(2, 3, 50), reference, fps=30, **options)

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as sp

import rppg_torch.functional as F
from benchmarks import peers
from benchmarks.accuracy import fingertip, signals
from benchmarks.accuracy.signals import beat, clock, noise
from rppg_torch.functional.signals.ridge import gated_peaks

X = noise(2, 1800).double()


@pytest.mark.parametrize(
    ("band", "edges", "kind"),
    [((0.65, 4), (0.65, 4), "band"), ((0, 3), 3, "low"), ((1, 99), 1, "high")],
)
def test_bandpass_agrees_with_scipy(band, edges, kind):
    sections = sp.butter(3, edges, kind, fs=30, output="sos")
    found, expected = F.bandpass(X, fps=30, band_hz=band), sp.sosfiltfilt(sections, X)
    np.testing.assert_allclose(found[:, 300:-300], expected[:, 300:-300], atol=1e-4)
    start = X - X[:, :1]
    np.testing.assert_allclose(
        F.bandpass(start, fps=30, band_hz=band, causal=True), sp.sosfilt(sections, start), atol=1e-8
    )


def test_detrend_removes_drift_and_keeps_the_pulse():
    pulse = beat(1.2 * clock(60))
    drifting = pulse + clock(60) + 5 * torch.sin(0.1 * clock(60))
    assert (F.detrend(drifting, fps=30) - pulse)[90:-90].abs().max() < 0.02


def test_each_band_gets_its_own_rhythm_and_they_add_up():
    parts = torch.sin(2 * torch.pi * torch.tensor([[0.01], [0.25], [1.5], [8]]) * clock(200))
    bands = torch.stack(F.split_bands(parts.sum(0), fps=30))
    torch.testing.assert_close(bands.sum(0), parts.sum(0))
    assert (bands - parts)[:, 1500:-1500].abs().max() < 0.02


@given(st.lists(st.floats(0.001, 1), min_size=2, max_size=40), st.floats(1, 50))
def test_resample_agrees_with_numpy(steps, fps):
    time_s = np.cumsum(steps)
    found = F.resample(X[0, : len(steps)], torch.from_numpy(time_s), fps=fps)
    expected = np.interp(time_s[0] + np.arange(len(found)) / fps, time_s, X[0, : len(steps)])
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_stft_and_spectrogram_agree_with_scipy():
    freqs, _, expected = sp.spectrogram(
        X.numpy() + 5, 30, "hann", 300, 270, 600, scaling="spectrum", mode="complex"
    )
    options = {"fps": 30, "window_s": 10, "hop_s": 1, "freqs_hz": freqs[10:80].tolist()}
    np.testing.assert_allclose(F.stft(X + 5, **options), expected[:, 10:80], atol=1e-10)
    np.testing.assert_allclose(
        F.spectrogram(X + 5, **options), abs(expected[:, 10:80]) ** 2, atol=1e-10
    )


@given(st.floats(45, 230), st.floats(10, 120), st.floats(0, 1))
def test_heart_rate_is_far_finer_than_a_bin(bpm, fps, phase):
    wave = 0.5 + 1e-3 * torch.sin(
        2 * torch.pi * (bpm / 60 * torch.arange(int(10 * fps)) / fps + phase)
    )
    assert F.heart_rate(wave, fps=fps) == pytest.approx(bpm, abs=0.05)
    assert F.heart_rate(wave, fps=fps, softness=0.5) == pytest.approx(bpm, abs=0.3)


def test_the_ridge_follows_a_ramp_through_a_stronger_burst():
    rate, freqs = torch.linspace(70, 110, 1800), torch.arange(40, 200) / 60
    wave = beat(rate.cumsum(0) / 1800)
    wave[800:950] += 4 * beat(3 * clock(5))
    power = F.spectrogram(wave, fps=30, window_s=10, hop_s=1, freqs_hz=freqs)
    assert 60 * freqs[power.argmax(0)].max() > 170
    assert (F.track_ridge(power, freqs_hz=freqs, hop_s=1) - rate[150:1651:30]).abs().max() < 1


def test_the_gate_takes_a_weaker_peak_nearby_or_keeps_the_last_rate():
    power = torch.full((3, 160), 1e-6)
    power[0, 30] = power[1, 100] = power[2, 100] = 1
    power[1, 38] = 0.1
    assert gated_peaks(power, torch.arange(40, 200) / 60, 12, 0).round().tolist() == [70, 78, 78]


def test_snr_agrees_with_the_papers_formula_on_scipys_periodogram():
    wave = beat(1.2 * clock(30)) + noise(900)
    freqs, power = sp.periodogram(wave.numpy(), 30, nfft=18000, detrend="linear")
    near = (abs(freqs - 1.2) <= 5 / 60) | (abs(freqs - 2.4) <= 5 / 60)
    expected = 10 * np.log10(power[near].sum() / power[~near & (freqs >= 0.5) & (freqs <= 4)].sum())
    assert F.snr(wave, fps=30) == pytest.approx(expected, abs=0.1)
    assert F.snr_loss(wave, torch.tensor(72.0), fps=30) == pytest.approx(-expected, abs=0.1)
    assert F.snr(wave, fps=30, bpm=torch.tensor(100.0)) < -10


def test_the_pearson_loss_agrees_with_numpy():
    assert F.negative_pearson_loss(X[0], X.sum(0)) == pytest.approx(
        1 - np.corrcoef(X[0], X.sum(0))[0, 1]
    )


def test_pos_agrees_with_the_papers_loop():
    traces, expected = (0.5 + 0.01 * noise(3, 200)).double().numpy(), np.zeros(200)
    for start in range(200 - 48 + 1):
        red, green, blue = (window := traces[:, start : start + 48]) / window.mean(1, keepdims=True)
        a, b = green - blue, green + blue - 2 * red
        expected[start : start + 48] += (h := a + b * a.std() / b.std()) - h.mean()
    np.testing.assert_allclose(
        -48 * F.pos(torch.from_numpy(traces), fps=30)[48:-48], expected[48:-48], rtol=1e-5
    )


@pytest.mark.parametrize(("project", "factorise"), [(F.lgi, np.linalg.svd), (F.omit, np.linalg.qr)])
def test_lgi_and_omit_agree_with_numpys_factorisations(project, factorise):
    traces = (0.5 + 0.01 * noise(3, 200)).double()
    first = factorise(traces.numpy())[0][:, :1]
    expected = ((np.eye(3) - first @ first.T) @ traces.numpy())[1]
    np.testing.assert_allclose(project(traces), expected.mean() - expected, atol=1e-10)


def test_cwt_agrees_with_pywavelets():
    freqs, wave = np.geomspace(0.65, 2, 8), F.bandpass(X, fps=30)
    expected, scale = peers.pywavelets_cwt(wave.numpy(), 30, freqs, precision=16)
    found = F.cwt(wave, fps=30, freqs_hz=freqs.tolist())
    # PyWavelets is half a sample late, which turns the phase and barely moves the magnitude.
    expected = abs(expected) * scale
    assert np.linalg.norm(found.abs().numpy() - expected) < 0.025 * np.linalg.norm(expected)


def test_the_inverse_cwt_is_within_two_percent():
    assert signals.inverse_cwt_error() < 0.02


def test_the_wavelet_filter_keeps_the_pulse_at_its_own_size():
    pulse = 3 * torch.sin(2 * torch.pi * 1.3 * clock(60))
    noisy = pulse + clock(60) + noise(1800) + 2 * torch.sin(2 * torch.pi * 3.5 * clock(60))
    assert (F.wavelet_filter(noisy, fps=30) - pulse)[90:-90].std() < 0.3
    assert F.pulse_amplitude(noisy, fps=30).median() == pytest.approx(3, rel=0.04)
    assert F.pulse_amplitude(noisy, fps=30, normalize=True).aminmax() == pytest.approx((0, 1))


@given(st.integers(40, 900), st.sampled_from([10, 25, 30]), st.integers(0, 99))
def test_the_wavelet_filters_kernel_agrees_with_its_definition(samples, fps, seed):
    time_s = torch.arange(samples) / fps
    noisy = torch.sin(2 * torch.pi * 1.3 * time_s) + noise(3, samples, seed=seed)
    noisy[0] = 0
    found, expected = (F.wavelet_filter(each, fps=fps) for each in (noisy, noisy.double()))
    # Rounding may tip a coefficient over one of the filter's hard thresholds.
    assert (found - expected).abs().quantile(0.98) < 1e-4


def test_the_amplitude_follows_a_swell():
    assert signals.amplitude_correlation() >= 0.95


def test_delays_are_within_two_milliseconds():
    assert signals.delay_error_ms() <= 2


def test_a_delay_that_changes_is_followed_by_window():
    delays = F.phase_delay(
        beat(1.2 * clock(60)), beat(1.2 * (clock(60) * 0.999)), fps=30, window_s=12
    )
    torch.testing.assert_close(delays, torch.arange(6, 55) / 1000, atol=1e-3, rtol=0)


def test_breathing_is_within_one_a_minute():
    assert signals.breathing_error() <= 1


def test_a_map_finds_the_pulsing_patch():
    assert signals.map_overlap() >= 0.8


@pytest.mark.parametrize("guided", [False, True])
def test_a_map_gives_each_cells_power_and_lag(guided):
    turns = 2 * torch.pi * 1.2 * clock(30)
    traces = 0.01 * noise(4, 4, 900)
    traces[0, 0] += 2 * turns.sin()
    traces[0, 1] += 2 * (turns - 0.5).sin()
    found = F.pulsatility_map(traces, fps=30, reference=turns.sin() if guided else None)
    assert found.bpm == pytest.approx(72, abs=0.2)
    assert found.power[0, :2].tolist() == pytest.approx([4, 4], rel=0.03)
    assert found.phase[0, 1] - found.phase[0, 0] == pytest.approx(0.5, abs=0.01)
    assert found.level.count_nonzero() == 2


def test_beats_are_timed_between_frames_and_a_spoilt_one_is_rejected():
    truth = np.cumsum(0.85 + 0.04 * np.sin(np.arange(40.0)))
    wave = beat(torch.from_numpy(np.interp(clock(33), truth, np.arange(40))))
    wave[int(30 * truth[20]) + 8 :][:4] += 3
    found = F.beat_times(wave, fps=30).numpy()
    errors = np.abs(found[:, None] - truth[2:-3])
    assert np.nanmin(errors, 0)[18] > 0.1
    assert np.median(np.nanmin(errors, 0)) < 0.005


def test_variability_agrees_with_numpy_and_skips_rejected_beats():
    beats = (0.8 + 0.05 * X[0, :100]).cumsum(0)
    beats[40] = torch.nan
    intervals, found = 1000 * np.diff(beats), F.variability(beats)
    expected = (
        np.nanmean(intervals),
        np.nanstd(intervals, ddof=1),
        np.nanmean(np.diff(intervals) ** 2) ** 0.5,
    )
    assert [x.item() for x in found[1:4]] == pytest.approx(expected)


def test_lf_hf_is_the_ratio_of_two_modulations_powers():
    turns = 2 * torch.pi * 0.8 * torch.arange(300)
    beats = (0.8 + 0.04 * (0.1 * turns).sin() + 0.02 * (0.25 * turns).sin()).cumsum(0)
    assert F.variability(beats).lf_hf == pytest.approx(4, rel=0.1)


def test_fingertip_beats_agree_with_the_chest_strap(data):
    interval_ms, rmssd_ms = fingertip.beat_errors(data)
    assert interval_ms <= 15
    assert rmssd_ms <= 10

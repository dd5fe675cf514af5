import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from benchmarks import peers

FPS = 30


@pytest.fixture
def mixtures(timed):
    """Windows of 3 x 900, and their sources."""
    rng, count = np.random.default_rng(0), 1000 if timed else 50
    pulse = np.sin(2 * np.pi * rng.uniform(0.8, 3, (count, 1)) * np.arange(900) / FPS)
    sources = np.stack([pulse, rng.laplace(size=pulse.shape), rng.uniform(-1, 1, pulse.shape)], 1)
    mixing = np.eye(3) + rng.uniform(-0.45, 0.45, (count, 3, 3))
    return (mixing @ sources).astype(np.float32), sources


def quality(found, sources):
    """The mean, over the sources, of the best correlation with any component."""
    a, b = ((x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True) for x in (sources, found))
    return np.abs(a @ b.swapaxes(1, 2) / a.shape[-1]).max(-1).mean()


@pytest.mark.parametrize(
    ("work", "ours", "name", "peer", "target"),
    [
        ("JADE", F.jade, "per-window NumPy", peers.numpy_jade, 75),
        ("FastICA", F.fastica, "scikit-learn", peers.sklearn_fastica, 15),
    ],
    ids=["jade", "fastica"],
)
def test_separation(race, mixtures, device, work, ours, name, peer, target):
    mixed, sources = mixtures
    traces = torch.from_numpy(mixed).to(device)
    found, theirs = race(
        f"{work}, 1,000 windows of 3 x 900 ({device})",
        lambda: ours(traces),
        name,
        lambda: [peer(window) for window in mixed],
        target,
    )
    assert (
        quality(found.sources.cpu().numpy(), sources) >= quality(np.stack(theirs), sources) - 1e-4
    )


def test_cwt(race, device):
    signals = np.random.default_rng(0).standard_normal((256, 900), np.float32)
    signals -= signals.mean(-1, keepdims=True)
    freqs, batch = np.geomspace(0.65, 4, 48), torch.from_numpy(signals).to(device)
    ours, (theirs, _) = race(
        f"CWT, 256 signals of 900, 48 frequencies ({device})",
        lambda: F.cwt(batch, fps=FPS, freqs_hz=freqs.tolist()),
        "PyWavelets, FFT method",
        lambda: peers.pywavelets_cwt(signals, FPS, freqs),
        6,
    )
    ours, theirs = ours.abs().cpu().numpy(), np.abs(theirs)
    assert (
        min(np.corrcoef(ours[:, k].ravel(), theirs[:, k].ravel())[0, 1] for k in range(48)) > 0.99
    )


def test_band_spectrogram(race, device):
    signals = np.random.default_rng(0).standard_normal((256, 1800), np.float32)
    freqs, batch = np.arange(40, 240.1, 0.5) / 60, torch.from_numpy(signals).to(device)
    ours, theirs = race(
        f"Band spectrogram, 256 minutes, 0.5 bpm grid ({device})",
        lambda: F.spectrogram(batch, fps=FPS, window_s=10, hop_s=1, freqs_hz=freqs.tolist()),
        "SciPy, zero-padded",
        lambda: peers.scipy_spectrogram(signals, FPS, 10, 1, freqs),
        4,
    )
    np.testing.assert_allclose(ours.cpu(), theirs, atol=1e-6)

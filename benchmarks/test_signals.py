from functools import partial

import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from benchmarks import peers
from benchmarks.calls import calls_for_a_minute, calls_of
from rppg_torch.functional.methods import METHODS

FPS = 30
MOST_CALLS, MOST_CALLS_OF_AUTO = 5000, 3200
MOST_UNEVEN_CALLS, MOST_UNEVEN_TIME = 1.2, 1.5  # over those of an even batch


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
        ("FastICA", F.fastica, "scikit-learn", peers.sklearn_fastica, 30),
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


@pytest.mark.parametrize("channels", [16, 40, 80])
def test_pca(race, device, channels):
    generator = torch.Generator().manual_seed(0)
    mixing, sources = (torch.randn(64, channels, n, generator=generator) for n in (channels, 900))
    traces = (mixing @ sources).to(device)

    def with_eigh():
        level = traces - traces.mean(-1, keepdim=True)
        return torch.linalg.eigh(level @ level.mT / 900).eigenvectors.mT @ level

    work = f"`pca`, 64 windows of {channels} x 900 ({device})"
    ours, theirs = race(work, lambda: F.pca(traces), "covariance and `eigh`", with_eigh, 0.7, 15)
    torch.testing.assert_close(ours.sources.var(-1), theirs.var(-1).flip(-1), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("count", [64, 256, 1024])
def test_wavelet_filter(race, device, timed, count):
    rng, count = np.random.default_rng(0), count if timed else count // 16
    pulses = np.sin(2 * np.pi * rng.uniform(0.8, 3, (count, 1)) * np.arange(900) / FPS)
    signals = (pulses + rng.standard_normal(pulses.shape)).astype(np.float32)
    batch = torch.from_numpy(signals).to(device)
    ours, _ = race(
        f"`wavelet_filter`, {count} signals of 900 ({device})",
        lambda: F.wavelet_filter(batch, fps=FPS),
        "PyWavelets, the forward transform alone",
        lambda: peers.pywavelets_cwt(signals, FPS, np.geomspace(0.65, 4, 48)),
        1.5,
    )
    assert quality(ours.cpu().numpy()[:, None], pulses[:, None]) > 0.85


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


def test_lock_in(race, timed, device):
    rng, count = np.random.default_rng(0), 4096 if timed else 64
    phase = 2 * np.pi * 1.2 * np.arange(60 * FPS) / FPS
    sizes, lags = rng.uniform(0.5, 1, (count, 1)), rng.uniform(-1, 1, (count, 1))
    cells = np.float32(sizes * np.sin(phase - lags) + 0.2 * rng.normal(size=(count, len(phase))))
    pulse = np.float32(np.sin(phase))
    given = [torch.from_numpy(each).to(device) for each in (cells, pulse)]
    found, cross = race(
        f"`F.lock_in`, 4,096 cells of a minute ({device})",
        lambda: F.lock_in(*given, fps=FPS),
        "a loop of SciPy's `csd`",
        lambda: peers.scipy_cross_spectra(cells, pulse, FPS, 1.2),
        50,
    )
    np.testing.assert_allclose(found.amplitude.cpu(), 2 * np.abs(cross), atol=0.015)
    np.testing.assert_allclose(found.delay_s.cpu(), -np.angle(cross) / (2.4 * np.pi), atol=0.003)


def test_tensor_calls(record, timed):
    counts = {method: calls_for_a_minute(method) for method in METHODS}
    most = max(counts, key=counts.get)
    for method, budget in (("auto", MOST_CALLS_OF_AUTO), (most, MOST_CALLS)):
        assert counts[method] <= budget
        if timed:
            costs = f"{counts[method]} | {budget}"
            record(
                f"Tensor calls for a minute, `{method}`",
                "a budget",
                costs,
                budget / counts[method],
                1,
            )


def test_an_uneven_batch(race, record, timed, device):
    """Clips of 10 to 25 s at 24 to 30 fps. The peer has every frame, and resamples none."""
    generator, side = torch.Generator().manual_seed(0), 36 if timed else 8
    lengths = torch.linspace(300, 600, 24).long()
    rates = torch.linspace(24, 30, 24)[torch.randperm(24, generator=generator)]
    beat = torch.sin(2 * torch.pi * 1.2 * torch.arange(600) / rates[:, None])[..., None, None, None]
    face, low, high = torch.zeros(side, side), side // 4, side - side // 4
    face[low:high, low:high] = 1
    skin, blood = torch.tensor([[190, 140, 115], [0.8, 1.5, 0.8]])[..., None, None]
    noise = torch.randn(24, 600, 3, side, side, generator=generator)
    video = (100 + face * (skin - 100 + beat * blood) + noise).byte().to(device)
    measure = partial(F.measure, video, boxes=torch.tensor([[[low, low, high, high]]]))
    uneven, alike = partial(measure, fps=rates, lengths=lengths), partial(measure, fps=FPS)
    work, peer = f"`F.measure`, 24 clips of 24 lengths and rates ({device})", "the same, all alike"
    found, _ = race(work, uneven, peer, alike, round(1 / MOST_UNEVEN_TIME, 2), 9)
    assert (found.bpm - 72).abs().max() < 1
    ours, theirs = calls_of(uneven), calls_of(alike)
    assert ours <= MOST_UNEVEN_CALLS * theirs
    if timed:
        target = round(1 / MOST_UNEVEN_CALLS, 2)
        record("The same, in tensor calls", peer, f"{ours} | {theirs}", theirs / ours, target)

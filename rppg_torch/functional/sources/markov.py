"""The three Markov models of Wedekind 2015, which score how much a signal looks like a PPG."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import Fps, Model, Width
from rppg_torch._core.precision import TINY, like
from rppg_torch._core.series import is_peak, last_marked, power_of, ramp, sample, zscore
from rppg_torch._core.timing import Timing
from rppg_torch._kernels.gpu_check import checked
from rppg_torch.functional._shared.batches import clock_options
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional._shared.operators import define
from rppg_torch.functional.signals.filters import bandpass
from rppg_torch.functional.signals.spectrograms import spectrogram

MODEL_FPS = 100.0  # the rate at which the matrices were trained
BANDS_HZ = {"wide": (0.25, 7.0), "narrow": (0.5, 5.0)}
SLOPE_CHANGE = 0.5  # a straight run ends when its slope changes by this share
SPECTRUM_CHANGE = 0.05

# log10(p_noise / p_PPG). The column is the present state and the row the next.
PUBLISHED = {
    ("mm1", "wide"): (
        (-0.23, 0.18, 0.05, 0.57),
        (0.44, -0.02, 0.12, 0.36),
        (0.19, 0.02, -0.07, -0.27),
        (-0.41, -0.08, 0.13, -0.23),
    ),
    ("mm1", "narrow"): (
        (-0.29, 0.24, 0.14, 0.60),
        (0.60, -0.03, 0.14, 0.83),
        (0.18, 0.03, -0.08, -0.30),
        (-0.46, -0.01, 0.30, -0.41),
    ),
    ("mm2", "wide"): ((-0.21, -0.18), (0.27, 0.87)),
    ("mm2", "narrow"): ((-0.29, -0.18), (0.33, 2.15)),
    ("mm3", "wide"): ((0.18, 0.44, -0.05), (-0.56, -0.40, -0.21), (0.17, 0.19, 0.16)),
    ("mm3", "narrow"): ((0.68, 0.65, -0.21), (-0.76, -0.48, -0.27), (0.25, 0.33, 0.67)),
}


def _before(marked: Tensor) -> Tensor:
    """Return the index of the latest mark strictly before each sample, or -1."""
    return pad(last_marked(marked), (1, -1), value=-1)


def _empty_runs(signals: Tensor) -> tuple[Tensor, Tensor]:
    return signals.new_empty(signals.shape), signals.new_empty(signals.shape, dtype=torch.bool)


def _runs_on_cpu(signals: Tensor) -> tuple[Tensor, Tensor]:
    from rppg_torch._kernels.cpu.sequences import straight_runs

    slopes, ends = _empty_runs(on_host := signals.cpu().contiguous())
    straight_runs(on_host.numpy(), SLOPE_CHANGE, slopes.numpy(), ends.numpy())
    return slopes.to(signals.device), ends.to(signals.device)


def _runs(signals: Tensor) -> tuple[Tensor, Tensor]:
    def on_gpu(values: Tensor) -> tuple[Tensor, Tensor]:
        from rppg_torch._kernels.cuda.sequences import straight_runs

        return straight_runs(values, SLOPE_CHANGE)

    def probe() -> tuple[object, object]:
        wave = (0.3 * ramp(100, signals)).sin()[None]
        return on_gpu(wave), _runs_on_cpu(wave)

    variant = ("runs", signals.dtype)
    found = (
        checked(variant, signals.device, probe, lambda: on_gpu(signals))
        if signals.is_cuda
        else None
    )
    return found or _runs_on_cpu(signals)


_straight_runs = define("straight_runs(Tensor signals) -> (Tensor, Tensor)", _runs, _empty_runs)


def _slope_states(signal: Tensor) -> tuple[Tensor, Tensor]:
    """MM1: the slope of each nearly straight run, in standard deviations a second."""
    slopes, ends = (
        x.view(signal.shape) for x in _straight_runs(signal.reshape(-1, signal.shape[-1]))
    )
    return 2 * (slopes < 0) + (slopes.abs() * MODEL_FPS >= 1), ends


def _autocorrelation_states(signal: Tensor) -> tuple[Tensor, Tensor]:
    """MM2: whether each extremum of the autocorrelation has grown since the last of its kind."""
    count = signal.shape[-1]
    correlation = torch.fft.irfft(power_of(torch.fft.rfft(signal, 2 * count)))[..., :count]
    both = torch.stack([correlation, -correlation])
    peaks = is_peak(both)
    at_zero = (ramp(count, signal) == 0).expand_as(signal)
    peaks = peaks | torch.stack([at_zero, torch.zeros_like(at_zero)])
    previous = _before(peaks)
    counted = peaks & (previous >= 0)
    grown = counted & (both > both.gather(-1, previous.clamp(min=0)))
    return grown.any(0).long(), counted.any(0)


def _spectrum_states(signal: Tensor) -> tuple[Tensor, Tensor]:
    """MM3: the change in a Gaussian matched, by its moments, to each 2 s spectrum."""
    freqs = ramp(32, signal) / 4
    power = spectrogram(signal, fps=MODEL_FPS, window_s=2, hop_s=0.25, freqs_hz=freqs).mT
    weights = power / (power.sum(-1, keepdim=True) + TINY)
    mean = (weights * freqs).sum(-1)
    width = (weights * (freqs - mean.unsqueeze(-1)).square()).sum(-1).sqrt()
    shape = torch.stack([mean, width])
    change = pad((shape.diff() / (shape[..., :-1] + TINY)).mean(0), (1, 0))
    states = (change > -SPECTRUM_CHANGE).long() + (change >= SPECTRUM_CHANGE)
    return states, (ramp(change.shape[-1], change) > 0).expand_as(states)


STATES = {"mm1": _slope_states, "mm2": _autocorrelation_states, "mm3": _spectrum_states}


@operation("T")
def _transitions(signal: Tensor, *, fps: Fps, model: str, band: str) -> Tensor:
    """Count the transitions, `(..., next, present)`."""
    fps = float(fps)
    check_choice("model", model, STATES)
    check_choice("band", band, BANDS_HZ)
    filtered = bandpass(signal.detach(), fps=fps, band_hz=BANDS_HZ[band], order=5)
    count = int((signal.shape[-1] - 1) * MODEL_FPS / fps) + 1
    states, marked = STATES[model](zscore(sample(filtered, ramp(count, signal) * fps / MODEL_FPS)))
    size, previous = len(PUBLISHED[model, band]), _before(marked)
    pair = states * size + states.gather(-1, previous.clamp(min=0))
    counted = (marked & (previous >= 0)).to(signal.dtype)
    counts = signal.new_zeros(*signal.shape[:-1], size * size).scatter_add(-1, pair, counted)
    return counts.unflatten(-1, (size, size))


def markov_score(
    signal: Tensor, timing: Timing, model: str, band: str, matrix: Tensor | None = None
) -> Tensor:
    """Return the mean log-ratio of the signal's transitions, negated so that higher is better."""
    counts = _transitions(signal, model=model, band=band, **clock_options(timing, signal))
    ratios = like(PUBLISHED[model, band] if matrix is None else matrix, signal)
    if ratios.shape != counts.shape[-2:]:
        expected, given = tuple(counts.shape[-2:]), tuple(ratios.shape)
        raise ValueError(f"expected a matrix of shape {expected} for {model}, got {given}")
    return -(counts * ratios).sum((-2, -1)) / counts.sum((-2, -1)).clamp(min=1)


@operation("T", own_nan=True, own_clocks="device")
def fit_markov(
    ppg: Tensor, *, fps: Fps, model: Model = "mm2", band: Width = "narrow", seed: int = 0
) -> Tensor:
    """Fit a matrix for `select_component` from PPG segments and as much Gaussian noise.

    Args:
        ppg: ``(..., T)``, segments of about 10 s. All of them go into one matrix.
        fps: Samples a second.
        model: Slopes, autocorrelation or spectra.
        band: 0.25-7 Hz, or 0.5-5 Hz.
        seed: Fixes the noise.

    Returns:
        ``(states, states)``: ``log10(p_noise / p_PPG)``, from the column's state to the row's.
    """
    seeded = torch.Generator().manual_seed(seed)
    noise = like(torch.randn(ppg.shape, generator=seeded, device="cpu"), ppg)
    counts = _transitions(torch.stack([noise, ppg], -2), fps=fps, model=model, band=band)
    counts = (
        counts.reshape(-1, *counts.shape[-3:]).sum(0) + 1
    )  # a transition that was never seen is rare, not impossible
    chances = counts / counts.sum(-2, keepdim=True)
    return torch.log10(chances[0] / chances[1])

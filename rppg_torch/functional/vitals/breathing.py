"""The breathing rate: a ridge through the signals' fused spectrogram, with its confidence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import BreathingRate, BreathingWindows
from rppg_torch._core.series import mean_around, median_of, pick, ramp
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS
from rppg_torch.functional.estimator.rate.confidence import MOST_RATIO, surer_half
from rppg_torch.functional.estimator.rate.layout import HOP_S, presence
from rppg_torch.functional.signals.filters import zero_phase
from rppg_torch.functional.signals.ridge import step_costs, viterbi
from rppg_torch.functional.signals.spectrograms import Windowing
from rppg_torch.functional.vitals.breath_signals import MAYER_PER_MIN, BreathSignal, BreathSignals
from rppg_torch.functional.vitals.variability import lasts

MIN_BREATHING_S = BREATH_WINDOW_S = 30.0  # three of the slowest breaths
BREATH_MEASURED_SHARE = 0.75  # A window is measured if the region is present for this much of it.
DECIMATION = 3  # So many samples are averaged first, since breathing is slow.
SLOWEST_PER_MIN, FASTEST_PER_MIN = 5, 50
SPECTRUM_PER_MIN = 4 * FASTEST_PER_MIN  # The spectrum reaches the band's fourth harmonic.
BREATH_WAVE_HZ = (0.06, 1.0)  # the band of the waveform that the user gets

LOBE_PER_MIN = 4.0  # the half-width of a peak in such a window, under a Hann taper
BREATHING_SPREAD = 0.1  # Breaths may vary by this share of their rate, which widens a peak.
# The noise is read in a flank of this width beyond the peak, and within this reach in time.
FLANK_PER_MIN, BREATH_FLOOR_WINDOWS = 10.0, 5
MEAN_OVER_GEOMETRIC_MEAN = 1.78  # of a periodogram of noise
LEAST_DEPTH = 1e-4  # No codec keeps a smaller share of a face's height or of its brightness.
KEY_FRAME_SHARE = 0.25  # This share of a rate's third or fourth harmonic counts as noise.

CHANGE_PER_MIN = 0.7  # The rate changes about this much in a second.
# The best ridge through noise seldom has more than these: in a long recording, and in one window.
LONG_CHANCE_SNR, SHORT_CHANCE_SNR = 2.5, 13.0
# The log-odds of breathing at that SNR, and their slope, from `benchmarks.accuracy.breathing`.
BREATHING_WEIGHTS = (0.93, 6.67)


class _Spectrum(NamedTuple):
    """Each is `(B, windows, rates)`, up to the top of the band."""

    snr: Tensor
    power: Tensor


def _decimated(signals: Tensor) -> Tensor:
    flat = signals.reshape(-1, 1, signals.shape[-1])
    flat = pad(flat, (0, -flat.shape[-1] % DECIMATION))
    return avg_pool1d(flat, DECIMATION).reshape(*signals.shape[:-1], -1)


def _flanks(rates: Tensor) -> Tensor:
    """Return weights `(2, SPECTRUM_PER_MIN, rates)` that average each rate's two flanks."""
    offset = (1 + ramp(SPECTRUM_PER_MIN, rates)).unsqueeze(-1) - rates
    lobe = (BREATHING_SPREAD * rates).clamp(min=LOBE_PER_MIN)
    is_beside = (offset.abs() >= lobe) & (offset.abs() <= lobe + FLANK_PER_MIN)
    is_flank = is_beside & ((offset - rates).abs() >= LOBE_PER_MIN - 1)  # not its second harmonic
    sides = torch.stack([is_flank & (offset < 0), is_flank & (offset > 0)]).to(rates.dtype)
    return sides / sides.sum(1, keepdim=True).clamp(min=1)


def _floor(power: Tensor, flanks: Tensor, measured: Tensor, slope: int) -> Tensor:
    """Return the noise at the band's rates, from `(B, windows, SPECTRUM_PER_MIN)` power."""
    rates = 1 + ramp(SPECTRUM_PER_MIN, power)
    faintest, rise = (math.pi * rates / 60 * LEAST_DEPTH).square(), rates**slope
    sides = ((power + faintest) / rise).log().unsqueeze(1) @ flanks  # (B, 2, windows, rates)
    sides = mean_around(sides.mT, measured[:, None, None], BREATH_FLOOR_WINDOWS).mT
    below, above = torch.where(flanks.sum(1, keepdim=True) > 0, sides, -100).exp().unbind(1)
    # A slope or an edge is no peak, so the sides are averaged as powers, which favours the higher.
    return MEAN_OVER_GEOMETRIC_MEAN * (below + above) / 2 * rise[:FASTEST_PER_MIN]


def _key_frames(power: Tensor) -> Tensor:
    """Key frames are jumps, whose harmonics are as strong as their rate. Breaths are smooth."""
    third, fourth = (power[..., k - 1 :: k][..., :FASTEST_PER_MIN] for k in (3, 4))
    return KEY_FRAME_SHARE * torch.minimum(third, fourth)


def _fundamental_share(power: Tensor, rates: Tensor) -> Tensor:
    """Return from 0 to 1 how far each rate counts: less, the deeper a rhythm near its half is.

    A breath's harmonic is shallower than the breath, but may stand out more from the noise.
    """
    depth = power / rates.square()
    nearby = max_pool1d(depth * (rates >= MAYER_PER_MIN), 3, 1, 1)
    at_half = nearby[..., : FASTEST_PER_MIN // 2].repeat_interleave(2, -1)
    return (depth / (torch.maximum(depth, at_half) + TINY)).square()


def _spectrum(
    signal: BreathSignal, windowing: Windowing, rates: Tensor, flanks: Tensor, measured: Tensor
) -> _Spectrum:
    wide = windowing.power(_decimated(signal.velocity), (1 + ramp(SPECTRUM_PER_MIN, rates)) / 60)
    power, noise = (
        wide[..., :FASTEST_PER_MIN],
        _floor(wide, flanks, measured, signal.noise_slope or 0),
    )
    if signal.nuisances:
        nuisances = _decimated(torch.stack(signal.nuisances, 1))
        noise = noise + windowing.power(nuisances, rates / 60).sum(1)
    if signal.noise_slope is None:
        snr = power / (noise + _key_frames(wide))
    else:
        snr = power / noise * _fundamental_share(power, rates)

    is_possible = rates >= signal.slowest_per_min
    if signal.fastest_per_min is not None:
        fastest = windowing.frames(_decimated(signal.fastest_per_min)).amax(-1, keepdim=True)
        is_possible = is_possible & ((rates < fastest) | (fastest == 0))
    return _Spectrum(snr * is_possible, power)


def _counted_snr(name: str, signal: BreathSignal, spectra: dict[str, _Spectrum]) -> Tensor:
    """Return a signal's SNR, `(B, windows, rates)`, as far as the others agree with it."""
    snr = spectra[name].snr
    if signal.supports:
        support = torch.stack([spectra[other].snr for other in signal.supports]).amax(0)
        agreed = snr.minimum(signal.lead * support)
        alone = signal.standalone
        snr = agreed if alone is None else agreed.lerp(snr, alone[:, None, None])
    return snr * signal.weight[:, None, None]


def _scores(snr: Tensor, rates: Tensor) -> Tensor:
    """Score each rate. A clear one takes the credit for its second harmonic."""
    score = snr.log1p()
    doubles = score[..., 1::2]
    at_double = pad(doubles, (0, len(rates) - doubles.shape[-1]))
    clearness = 1 - 1 / (1 + (snr / SHORT_CHANCE_SNR) ** 2)
    return torch.where(rates >= SLOWEST_PER_MIN, score + clearness * at_double, -10)


def _centroid(spectra: list[_Spectrum], path_snr: Tensor, rates: Tensor, path: Tensor) -> Tensor:
    """Return the centre of the power near the path, in which each signal counts by its SNR."""
    is_near = (rates - pick(rates, path).unsqueeze(-1)).abs() < LOBE_PER_MIN
    power = torch.stack([each.power for each in spectra]) * is_near + TINY
    centers = (power * rates).sum(-1) / power.sum(-1)  # (signals, B, windows)
    votes = path_snr.square() + 1e-6
    return (centers * votes).sum(0) / votes.sum(0)


def _are_rivals(rates: Tensor, per_min: Tensor) -> Tensor:
    """Mark the rates, `(B, windows, rates)`, that are neither the ridge nor a harmonic of it."""
    multiple = (rates / per_min.unsqueeze(-1)).round().clamp(min=1)
    is_apart = (rates - multiple * per_min.unsqueeze(-1)).abs() > LOBE_PER_MIN + multiple
    return is_apart & (rates >= SLOWEST_PER_MIN)


def _chance_snr(seen_s: Tensor) -> Tensor:
    independent_windows = (2 * seen_s / BREATH_WINDOW_S - 1).clamp(min=1)
    return LONG_CHANCE_SNR + (SHORT_CHANCE_SNR - LONG_CHANCE_SNR) / independent_windows


def _confidence(
    snr: Tensor, rival_snr: Tensor, seen_s: Tensor, weights: Sequence[float] = BREATHING_WEIGHTS
) -> Tensor:
    """Return the chance that a ridge of this lasting SNR is no noise, and beats its rival."""
    chance_snr, (intercept, slope) = _chance_snr(seen_s), weights
    is_real = torch.sigmoid(intercept + slope * (snr / chance_snr + 1e-6).log())
    rival_share = (rival_snr - chance_snr).relu() / (snr + 1e-6)
    return is_real / (1 + rival_share.clamp(max=MOST_RATIO).square())


def _confidences(
    ridge_snr: Tensor, rival_snr: Tensor, measured: Tensor, seen_s: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each window's and the whole's, from `(B, windows)` and `(B, windows, rates)` SNRs."""
    # SNRs are averaged as logarithms, so that no burst stands out.
    ridge, rivals = ridge_snr.log1p(), rival_snr.log1p().mT
    long_enough = lasts(seen_s, MIN_BREATHING_S)
    count = measured.sum(-1).clamp(min=1)
    whole_ridge, whole_rival = ridge.sum(-1) / count, rivals.sum(-1).amax(-1) / count
    whole = _confidence(whole_ridge.expm1(), whole_rival.expm1(), seen_s) * long_enough

    # A window is judged with its neighbours, but may not owe them much more than it shows itself.
    reach = round(BREATH_WINDOW_S / 2 / HOP_S)
    local_ridge = mean_around(ridge, measured, reach).minimum(ridge + 1)
    local_rival = mean_around(rivals, measured.unsqueeze(1), reach).amax(1)
    local_s = seen_s.clamp(max=2 * BREATH_WINDOW_S).unsqueeze(-1)
    windows = _confidence(local_ridge.expm1(), local_rival.expm1(), local_s)
    return windows * measured * long_enough.unsqueeze(-1), whole


def _waveform(signals: list[BreathSignal], snr: Tensor, present: Tensor, timing: Timing) -> Tensor:
    """Join the signals by their `(B, signals, 1)` SNRs, with the sign and the unit of the best."""
    velocities = [x.velocity if x.shown is None else x.shown for x in signals]
    levels = torch.stack(velocities, 1).cumsum(-1) / CLOCK_FPS
    waves = zero_phase(levels, timing, BREATH_WAVE_HZ, 2)  # (B, signals, T)
    is_best = snr.argmax(1, keepdim=True) == ramp(len(signals), snr).unsqueeze(-1)
    best = (waves * is_best).sum(1, keepdim=True)
    slopes = timing.mean(waves * best) / (timing.mean(waves.square()) + TINY)
    votes = snr.square() + 1e-6
    return (votes / votes.sum(1, keepdim=True) * slopes * waves).sum(1) * present


def follow_breathing(named: BreathSignals, present: Tensor, timing: Timing) -> BreathingRate:
    """Return a rate of shape `(B,)`, with its waveform at `CLOCK_FPS`."""
    signals = [*named.values()]
    rates = 1 + ramp(FASTEST_PER_MIN, signals[0].velocity)
    slow = timing.changed(lambda fps, count: (fps / DECIMATION, -(-count // DECIMATION)))
    windowing, flanks = Windowing(slow, BREATH_WINDOW_S, HOP_S), _flanks(rates)
    measured = presence(_decimated(present.to(rates.dtype)), windowing) >= BREATH_MEASURED_SHARE

    spectra = {name: _spectrum(x, windowing, rates, flanks, measured) for name, x in named.items()}
    each_snr = torch.stack([_counted_snr(name, x, spectra) for name, x in named.items()])
    each_snr = each_snr * measured.unsqueeze(-1)
    snr = each_snr.sum(0)  # (B, windows, rates)
    path = viterbi(_scores(snr, rates) / 4, step_costs(rates / 60, HOP_S, CHANGE_PER_MIN))
    path_snr = pick(each_snr, path.expand(len(signals), -1, -1))  # (signals, B, windows)
    per_min = _centroid([*spectra.values()], path_snr, rates, path)

    rival_snr, seen_s = snr * _are_rivals(rates, per_min), present.sum(-1) / CLOCK_FPS
    confidence, whole = _confidences(pick(snr, path), rival_snr, measured, seen_s)
    windows = BreathingWindows(
        time_s=windowing.windows.cut(windowing.centers_s(rates).expand_as(per_min), math.nan),
        per_min=torch.where(measured, per_min, math.nan),
        confidence=confidence,
        reliable=confidence >= RELIABLE_CONFIDENCE,
    )
    lasting_snr = windowing.windows.mean(path_snr.transpose(0, 1).log1p()).expm1()
    return BreathingRate(
        waveform=_waveform(signals, lasting_snr, present, timing),
        per_min=median_of(per_min, surer_half(confidence, measured)),
        confidence=whole,
        reliable=whole >= RELIABLE_CONFIDENCE,
        windows=windows,
    )

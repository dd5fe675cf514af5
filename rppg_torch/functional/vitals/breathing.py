"""The breathing rate: a ridge through the sources' fused spectrogram, with its confidence."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.precision import TINY
from rppg_torch._core.results import BreathingRate, BreathingWindows
from rppg_torch._core.series import mean_around, median_of, pick, ramp
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS
from rppg_torch.functional.estimator.rate.confidence import surer_half
from rppg_torch.functional.estimator.rate.layout import presence
from rppg_torch.functional.signals.filters import zero_phase
from rppg_torch.functional.signals.ridge import step_costs, viterbi
from rppg_torch.functional.signals.spectrograms import Windowing
from rppg_torch.functional.vitals.breath_signals import Source
from rppg_torch.functional.vitals.variability import lasts

MIN_BREATHING_S = WINDOW_S = 30.0  # three of the slowest breaths
HOP_S, DECIMATION = 1.0, 3
BAND_PER_MIN = (5, 50)
RATES = 4 * BAND_PER_MIN[1]  # 1 a minute apart, from 1 up to the band's fourth harmonic
LOBE_PER_MIN, FLANK_PER_MIN = 4.0, 10.0  # a Hann window's half lobe; the floor's stretch beyond it
SPREAD = 0.1  # of the rate, by which breaths may vary within a window
STEP_PER_MIN = 0.7  # the usual change in a second
LEAST_DEPTH = 1e-4  # of a face's height, or of the skin's brightness: finer than a codec keeps
COMB_SHARE = 0.25
LOG_MEAN = 1.78  # a periodogram's mean over its geometric mean
AROUND_WINDOWS = 5
MIN_PRESENT = 0.75  # of a window, for it to be measured
# Noise seldom has a ridge with more than NOISE_SNR, or than LUCKY_SNR in a single window.
NOISE_SNR, LUCKY_SNR = 2.5, 13.0
# The log-odds of breathing at that SNR, and their slope, from `benchmarks.accuracy.breathing`.
WEIGHTS = (1.32, 4.29)
WAVE_BAND_HZ = (0.06, 1.0)


class Spectrum(NamedTuple):
    """Each is `(B, windows, rates)`, up to the top of the band."""

    snr: Tensor
    power: Tensor


def _decimated(signals: Tensor) -> Tensor:
    flat = signals.reshape(-1, 1, signals.shape[-1])
    flat = pad(flat, (0, -flat.shape[-1] % DECIMATION))
    return avg_pool1d(flat, DECIMATION).reshape(*signals.shape[:-1], -1)


def _flanks(rates: Tensor, per_min: Tensor) -> Tensor:
    """Return weights `(2, RATES, rates)` that average the stretch below each rate, and above."""
    offset = per_min.unsqueeze(-1) - rates
    lobe = (SPREAD * rates).clamp(min=LOBE_PER_MIN)
    flank = (offset.abs() >= lobe) & (offset.abs() <= lobe + FLANK_PER_MIN)
    flank = flank & ((offset - rates).abs() >= LOBE_PER_MIN - 1)  # nor the second harmonic
    sides = torch.stack([flank & (offset < 0), flank & (offset > 0)]).to(rates.dtype)
    return sides / sides.sum(1, keepdim=True).clamp(min=1)


def _spectrum(
    source: Source, windowing: Windowing, rates: Tensor, flanks: Tensor, measured: Tensor
) -> Spectrum:
    per_min, count = 1 + ramp(RATES, rates), len(rates)
    faintest = (math.pi * per_min / 60 * LEAST_DEPTH).square()
    power = windowing.power(_decimated(source.velocity), per_min / 60)
    sides = (power + faintest).log().unsqueeze(1) @ flanks  # (B, 2, windows, rates)
    sides = mean_around(sides.mT, measured[:, None, None], AROUND_WINDOWS).mT
    below, above = torch.where(flanks.sum(1, keepdim=True) > 0, sides, -100).unbind(1)
    # A slope or an edge is no peak, so the mean of the two sides leans to the higher.
    noise = LOG_MEAN * (below.exp() + above.exp()) / 2
    # Key frames are jumps, whose harmonics are as strong as their rate. Breaths are smooth.
    third, fourth = (power[..., k - 1 :: k][..., :count] for k in (3, 4))
    noise = noise + COMB_SHARE * torch.minimum(third, fourth)
    if source.nuisances:
        nuisances = _decimated(torch.stack(source.nuisances, 1))
        noise = noise + windowing.power(nuisances, rates / 60).sum(1)
    power = power[..., :count]
    possible = (rates >= source.band_per_min[0]) & (rates <= source.band_per_min[1])
    if source.heart_bpm is not None:
        heart_bpm = windowing.frames(_decimated(source.heart_bpm)).amax(-1, keepdim=True)
        possible = possible & (rates < heart_bpm - 3 * LOBE_PER_MIN).logical_or(heart_bpm == 0)
    return Spectrum(power / noise * possible * source.weight[:, None, None], power)


def _supported(sources: list[Source], spectra: list[Spectrum]) -> Tensor:
    """Return each source's SNR, `(K, B, windows, rates)`; a doubtful one's up to the others'."""
    own = [each.snr for source, each in zip(sources, spectra) if source.alone is None]
    support = torch.stack(own).amax(0)
    return torch.stack(
        [
            snr
            if source.alone is None
            else torch.minimum(snr, support).lerp(snr, source.alone[:, None, None])
            for source, (snr, _) in zip(sources, spectra)
        ]
    )


def _scores(snr: Tensor, rates: Tensor) -> Tensor:
    """Score each rate. A clear one takes the credit for its second harmonic."""
    own = snr.log1p()
    double = own[..., 1::2]
    at_double = pad(double, (0, len(rates) - double.shape[-1]))
    clear = 1 - 1 / (1 + (snr / LUCKY_SNR) ** 2)
    return torch.where(rates >= BAND_PER_MIN[0], own + clear * at_double, -10)


def _chance_snr(seen_s: Tensor) -> Tensor:
    independent = (2 * seen_s / WINDOW_S - 1).clamp(min=1)
    return NOISE_SNR + (LUCKY_SNR - NOISE_SNR) / independent


def _confidence(snr: Tensor, rival_snr: Tensor, seen_s: Tensor) -> Tensor:
    """Return the chance that a ridge of this lasting SNR is no noise, and beats its rival."""
    chance_snr = _chance_snr(seen_s)
    real = torch.sigmoid(WEIGHTS[0] + WEIGHTS[1] * (snr / chance_snr + 1e-6).log())
    rival_share = (rival_snr - chance_snr).relu() / (snr + 1e-6)
    return real / (1 + rival_share.clamp(max=1e3).square())


def _waveform(sources: list[Source], snr: Tensor, present: Tensor, timing: Timing) -> Tensor:
    """Join the sources by their `(B, K, 1)` SNRs, with the sign and in the unit of the best."""
    levels = torch.stack([source.velocity for source in sources], 1).cumsum(-1) / CLOCK_FPS
    waves = zero_phase(levels, timing, WAVE_BAND_HZ, 2)  # (B, K, T)
    best = snr.argmax(1, keepdim=True) == ramp(len(sources), snr).unsqueeze(-1)
    lead = (waves * best).sum(1, keepdim=True)
    slopes = timing.mean(waves * lead) / (timing.mean(waves.square()) + TINY)
    votes = snr.square() + 1e-6
    return (votes / votes.sum(1, keepdim=True) * slopes * waves).sum(1) * present


def follow_breathing(sources: list[Source], present: Tensor, timing: Timing) -> BreathingRate:
    """Return a rate of shape `(B,)`, with its waveform at `CLOCK_FPS`."""
    first = sources[0].velocity
    rates = 1 + ramp(BAND_PER_MIN[1], first)
    slow = timing.changed(lambda fps, count: (fps / DECIMATION, -(-count // DECIMATION)))
    windowing, flanks = Windowing(slow, WINDOW_S, HOP_S), _flanks(rates, 1 + ramp(RATES, first))
    measured = presence(_decimated(present.to(first.dtype)), windowing) >= MIN_PRESENT
    spectra = [_spectrum(source, windowing, rates, flanks, measured) for source in sources]
    each_snr = _supported(sources, spectra) * measured.unsqueeze(-1)
    snr = (each_snr.square().sum(0) + 1e-12).sqrt() * measured.unsqueeze(-1)  # (B, windows, rates)
    path = viterbi(_scores(snr, rates) / 4, step_costs(rates / 60, HOP_S, STEP_PER_MIN))

    # The rate is the centre of the power near the path, in which each source counts by its SNR.
    distance = (rates - pick(rates, path).unsqueeze(-1)).abs()
    near = torch.stack([each.power for each in spectra]) * (distance < LOBE_PER_MIN) + TINY
    centers = (near * rates).sum(-1) / near.sum(-1)
    on_path = pick(each_snr, path.expand(len(sources), -1, -1))  # (K, B, windows)
    votes = on_path.square() + 1e-6
    per_min = (centers * votes).sum(0) / votes.sum(0)

    multiple = (rates / per_min.unsqueeze(-1)).round().clamp(min=1)
    rivals = (rates - multiple * per_min.unsqueeze(-1)).abs() > LOBE_PER_MIN + multiple
    rivals = rivals & (rates >= BAND_PER_MIN[0])
    ridge, others = pick(snr, path).log1p(), (snr * rivals).log1p().mT

    seen_s = present.sum(-1) / CLOCK_FPS
    long_enough = lasts(seen_s, MIN_BREATHING_S)
    count = measured.sum(-1).clamp(min=1)
    whole_snr, whole_rival = ridge.sum(-1) / count, others.sum(-1).amax(-1) / count
    whole = _confidence(whole_snr.expm1(), whole_rival.expm1(), seen_s) * long_enough
    reach = round(WINDOW_S / 2 / HOP_S)
    local_snr = mean_around(ridge, measured, reach).minimum(ridge + 1)
    local_rival = mean_around(others, measured.unsqueeze(1), reach).amax(1)
    local_s = seen_s.clamp(max=2 * WINDOW_S).unsqueeze(-1)
    confidence = _confidence(local_snr.expm1(), local_rival.expm1(), local_s)
    confidence = confidence * measured * long_enough.unsqueeze(-1)

    lasting_snr = windowing.windows.mean(on_path.transpose(0, 1).log1p()).expm1()
    windows = BreathingWindows(
        time_s=windowing.windows.cut(windowing.centers_s(first).expand_as(per_min), math.nan),
        per_min=torch.where(measured, per_min, math.nan),
        confidence=confidence,
        reliable=confidence >= RELIABLE_CONFIDENCE,
    )
    return BreathingRate(
        waveform=_waveform(sources, lasting_snr, present, timing),
        per_min=median_of(per_min, surer_half(confidence, measured)),
        confidence=whole,
        reliable=whole >= RELIABLE_CONFIDENCE,
        windows=windows,
    )

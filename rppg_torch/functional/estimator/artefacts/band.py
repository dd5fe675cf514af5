"""A heart that beats outside the band, and still leaves a ridge within it.

A slow one leaves its harmonics there, and one just beyond an edge leaves the skirt of its peak.
Each guard's suspicion is the share of the ridge's power that such a heart could explain.
"""

import math

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM
from rppg_torch._core.precision import constant
from rppg_torch._core.series import is_peak, mean_around, pick
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM, NO_POWER, WINDOW_S
from rppg_torch.functional.estimator.rate.phase import demodulated, window_means
from rppg_torch.functional.estimator.rate.rhythm import Rhythm

SUBHARMONIC_DIVISORS = (2, 3)
LOCKED_WINDOWS = 10  # Breathing does not keep in step with the heart this long on either side.
LOCKED_NOISE_BPM = (-9, -7, -5, 5, 7, 9)  # The noise is read here, beyond the lobe of that time.
LOCKED_SNR = 12.0  # Noise has this against six neighbours about once in a thousand tries.
OUTSIDE_SNR = 20.0  # A rhythm outside the band is clear from here on.


def _hann_skirt(distance_bpm: Tensor) -> Tensor:
    """Return a bound on the share of a line's power that a Hann window spreads to this distance."""
    cycles = distance_bpm.abs() * (WINDOW_S / 60)
    return (math.pi * cycles * (cycles.square() - 1)).clamp(min=1) ** -2


def skirt(rhythm: Rhythm) -> Answer:
    """Suspect a ridge that lies on the skirt of a stronger peak outside the band."""
    rates, (low, high) = rhythm.wide_bpm, rhythm.band_bpm
    # Only what the ridge's own lobe cannot have put there counts as being outside.
    outside_snr = (rhythm.wide_snr - rhythm.ridge_snr.unsqueeze(-1)).relu()
    outside_snr = outside_snr * ((rates < low) | (rates > high))
    on_ridge = (outside_snr * _hann_skirt(rates - rhythm.bpm.unsqueeze(-1))).amax(-1)
    may_be_heart = rates > low - LOBE_BPM / 2  # Anything slower may be breathing.
    peaks = outside_snr * (is_peak(rhythm.wide_snr) & may_be_heart)
    return Answer(suspicion=on_ridge / rhythm.ridge_snr, signs={"outside_snr": peaks})


def _locked_power(rhythm: Rhythm, bpm: Tensor) -> Tensor:
    """Return the power, `(B, ..., windows)`, that keeps in step with the rates `(B, ..., T)`."""
    between = [1] * (bpm.ndim - 2)
    signal, measured = (
        x.view(len(x), *between, -1) for x in (rhythm.waveforms.differences, rhythm.measured)
    )
    phasor = window_means(demodulated(signal, bpm), rhythm.windowing)
    return mean_around(phasor, measured, LOCKED_WINDOWS).square().sum(0)


def subharmonic(rhythm: Rhythm) -> Answer:
    """Suspect a ridge with which a rhythm below the band keeps in step, at a half or a third."""
    divisors = constant(SUBHARMONIC_DIVISORS, rhythm.bpm).unsqueeze(-1)
    carriers = rhythm.carrier_bpm.unsqueeze(1) / divisors  # (B, divisors, T)
    beside = carriers.unsqueeze(2) + constant(LOCKED_NOISE_BPM, carriers).unsqueeze(-1)
    noise = _locked_power(rhythm, beside).mean(2)
    excess = (_locked_power(rhythm, carriers) - LOCKED_SNR * noise).relu()  # (B, divisors, windows)
    ridge_power = _locked_power(rhythm, rhythm.carrier_bpm).unsqueeze(1)

    slower_bpm = rhythm.bpm.unsqueeze(1) / divisors
    is_possible = (slower_bpm < rhythm.band_bpm[0]) & (slower_bpm >= BAND_LIMITS_BPM[0])
    shares = (excess / (ridge_power + NO_POWER) * is_possible).mT  # (B, windows, divisors)
    best = shares.argmax(-1)
    share = pick(shares, best)
    signs = {"is_slower": share > 1 / 2, "slower_bpm": pick(slower_bpm.mT, best)}
    return Answer(suspicion=share, signs=signs)


def faster(rhythm: Rhythm) -> Answer:
    """Suspect any ridge while a clear rhythm that is not its harmonic lies above the band.

    A codec's own rhythm can fold a fast heart into the band, at any rate.
    """
    rates, bpm = rhythm.wide_bpm, rhythm.bpm.unsqueeze(-1)
    off_harmonic_bpm = (rates - (rates / bpm).round() * bpm).abs()
    is_above = (rates > rhythm.band_bpm[1]) & (off_harmonic_bpm > LOBE_BPM)
    # Sizes are compared as levels, not as differences, so that the teeth of key frames are small.
    level_snr = (rhythm.wide_snr - OUTSIDE_SNR).relu() * is_above * (bpm / rates).square()
    return Answer(suspicion=level_snr.amax(-1) / rhythm.ridge_snr)


def advise(findings: Findings) -> str | None:
    signs, (low, high) = findings.signs, findings.band_bpm
    if signs["is_slower"] > 1 / 2:
        bpm = float(signs["slower_bpm"])
    elif signs["outside_snr"].max() > OUTSIDE_SNR:
        bpm = BAND_LIMITS_BPM[0] + int(signs["outside_snr"].argmax())
    else:
        return None
    return (
        f"A rhythm at about {bpm:.0f} a minute is outside the band of {low:g} to {high:g} bpm: if "
        "it may be the heart, widen band_bpm (--band)."
    )


ARTEFACT = Artefact(
    in_rhythm=(skirt, subharmonic, faster), doubt_exponent=2, is_decisive=True, advise=advise
)

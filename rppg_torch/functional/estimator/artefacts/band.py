"""A heart that beats outside the band, and still leaves a ridge within it.

A slow one leaves its harmonics there, and one just beyond an edge leaves the skirt of its peak.
Each guard's suspicion is the share of the ridge's power that such a heart could explain.
"""

import math

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM
from rppg_torch._core.series import is_peak, pick
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.layout import LOBE_BPM, WINDOW_S
from rppg_torch.functional.estimator.rate.rhythm import Rhythm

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


def subharmonic(rhythm: Rhythm) -> Answer:
    """Suspect a ridge with which a rhythm below the band keeps in step, at a half or a third."""
    slower = rhythm.slower
    is_possible = (slower.bpm < rhythm.band_bpm[0]) & (slower.bpm >= BAND_LIMITS_BPM[0])
    share, best = (slower.shares * is_possible).max(-1)
    signs = {"is_slower": share > 1 / 2, "slower_bpm": pick(slower.bpm, best)}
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


ARTEFACT = Artefact(in_rhythm=(skirt, subharmonic, faster), is_decisive=True, advise=advise)

"""A lamp, a screen or an exposure that changes the light on the scene, or on the person alone."""

import math

import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.series import mean_around
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.layout import NO_POWER
from rppg_torch.functional.estimator.rate.noise_floor import sloping_floor
from rppg_torch.functional.estimator.rate.rhythm import Rhythm
from rppg_torch.functional.estimator.rate.spectra import Spectrogram
from rppg_torch.functional.estimator.waveform.changes import Changes
from rppg_torch.functional.estimator.waveform.skin import GREY_TINT
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.estimator.waveform.witnesses import (
    LIGHT_SHARE,
    PULSE_RED_SHARE,
    Witnesses,
    sharing,
)
from rppg_torch.functional.signals.filters import band_passed

# A smaller relative change of light is not cancelled, since the codec and the camera's exposure
# carry a trace of the pulse itself into the background.
LEAST_LIGHT_CHANGE = 5e-4
LIGHT_LEAK = 0.01  # This share of a lamp's amplitude survives its cancelling.
PERSON_LEAK = 0.2  # Hair is dark, and a codec keeps its changes badly, so this much survives that.

PULSE_SHARE = 0.1  # A pulse seldom reaches more of the witnesses than this.

RED_SHARE_MARGIN = 0.15  # The suspicion of white light is 1 this far beyond a pulse's red share.
# Noise seldom keeps up this SNR within this reach, which spans a window's length.
FLICKER_SNR, FLICKER_WINDOWS = 3.0, 5
ADVISED_FLICKER = 0.005  # A relative change of this size, within the band, is more than a pulse's.


def _at_1_hz(light: Tensor) -> Tensor:
    """Scale a light's differences to its amplitude at 1 Hz, with its channels counted once."""
    return light * (light.shape[1] ** -0.5 * CLOCK_FPS / (2 * math.pi))


def cancel(changes: Changes) -> Answer:
    """Regress the background's light out of every cell."""
    return Answer(nuisance=changes.light / LEAST_LIGHT_CHANGE)


def cancel_on_person(changes: Changes) -> Answer:
    """Regress out the light that the hair and the collar show, where it dominates the skin."""
    return Answer(nuisance=changes.person_light / LEAST_LIGHT_CHANGE)


def shared_with_hair(rhythm: Rhythm) -> Answer:
    """Suspect a ridge that the hair and the collar have too, whatever the background does."""
    signals, windowing = rhythm.waveforms.witnesses.mT, rhythm.windowing
    if signals.shape[1] <= 3:
        return Answer()
    may_be_skin = windowing.frames(rhythm.waveforms.may_be_skin.mT)[..., 0]
    witnesses = Witnesses(signals, may_be_skin)
    share = sharing(witnesses, rhythm.fundamental.unsqueeze(1), windowing).share
    return Answer(
        suspicion=(share - PULSE_SHARE).relu() / (LIGHT_SHARE - PULSE_SHARE),
        signs={"is_shared": share > LIGHT_SHARE},
    )


def residue(spectrogram: Spectrogram) -> Answer:
    """Count what cancelling leaves of the light as noise."""
    changes = spectrogram.changes
    leaks = [LIGHT_LEAK * _at_1_hz(changes.light), PERSON_LEAK * _at_1_hz(changes.person_light)]
    return Answer(noise=spectrogram.total_power(torch.cat(leaks, 1)))


def _only_color_tells(traces: Traces) -> Tensor:
    """Mark the regions, `(B,)`, that have no background, but have colour in every channel."""
    least, most = traces.color.amin(-1), traces.color.amax(-1)
    return ~traces.is_light_known & (most - least > GREY_TINT) & (least > 2 * DARK)


def white_flicker(spectrogram: Spectrogram) -> Answer:
    """With no background in view, suspect a rhythm that has the colour of white light."""
    traces = spectrogram.changes.traces
    if traces.waveform is not None:  # It has no colour to go by.
        return Answer()
    red, green, _ = spectrogram.steadied(spectrogram.combination.colors).unbind(1)
    red_real, red_imaginary = spectrogram.windowing.spectra(red, spectrogram.freqs)
    real, imaginary = spectrogram.windowing.spectra(green, spectrogram.freqs)
    green_power = (real * real).addcmul(imaginary, imaginary)
    cross_power = red_real * real + red_imaginary * imaginary

    both = torch.stack([cross_power, green_power]) / sloping_floor(green_power, spectrogram.usable)
    cross_snr, snr = mean_around(both.mT, spectrogram.measured.unsqueeze(1), FLICKER_WINDOWS).mT
    whiteness = (cross_snr / (snr + NO_POWER) - PULSE_RED_SHARE).relu() / RED_SHARE_MARGIN
    # Only a rhythm counts. Motion spreads white noise over all rates, and the floor has that.
    rhythmic = 1 - FLICKER_SNR / snr.clamp(min=FLICKER_SNR)
    return Answer(suspicion=_only_color_tells(traces).view(-1, 1, 1) * whiteness**2 * rhythmic)


def advise(findings: Findings) -> str | None:
    _, green, _ = findings.traces.light_on_skin().unbind(1)
    if band_passed(green, findings.traces.timing).abs().median() > ADVISED_FLICKER:
        return "The light flickers: use a steady lamp or daylight, and lock the exposure."
    if findings.signs.get("is_shared", 0) > 1 / 2 and not findings.named:
        return (
            "The hair and the clothes have the same rhythm as the skin, so it is the light: do not "
            "light the face by a screen, and lock the exposure."
        )
    return None


ARTEFACT = Artefact(
    in_changes=(cancel, cancel_on_person),
    in_spectrogram=(residue, white_flicker),
    in_rhythm=(shared_with_hair,),
    advise=advise,
)

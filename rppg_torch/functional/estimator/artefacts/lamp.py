"""A lamp, a screen or an exposure that changes the light on the whole scene."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch._core.pixels import DARK
from rppg_torch._core.series import mean_around
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.layout import NO_POWER
from rppg_torch.functional.estimator.rate.noise_floor import sloping_floor
from rppg_torch.functional.estimator.rate.spectra import Spectrogram
from rppg_torch.functional.estimator.waveform.changes import Changes
from rppg_torch.functional.estimator.waveform.combining import GREY_TINT
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.signals.filters import band_passed

# A smaller relative change of light is not cancelled, since the codec and the camera's exposure
# carry a trace of the pulse itself into the background.
LEAST_LIGHT_CHANGE = 5e-4
LIGHT_LEAK = 0.01  # This share of a lamp's amplitude survives its cancelling.
LAMP_HARMONIC_LEAK = 0.05  # This share can come back at its harmonics, since a codec lags behind.
STEADY_LAMP_WINDOWS = 31  # A lamp that lasts through so many windows is steady.

# White light changes red as much as green. A pulse changes it by less than this share, even where
# the codec has kept only its brightness. The suspicion is 1 at the margin beyond that share.
PULSE_RED_SHARE, RED_SHARE_MARGIN = 0.75, 0.15
# Noise seldom keeps up this SNR within this reach, which spans a window's length.
FLICKER_SNR, FLICKER_WINDOWS = 3.0, 5
ADVISED_FLICKER = 0.005  # A relative change of this size, within the band, is more than a pulse's.


def _light(changes: Changes) -> Tensor:
    """Scale the light's differences to its amplitude at 1 Hz, with three channels counted once."""
    return changes.light * (3**-0.5 * CLOCK_FPS / (2 * math.pi))


def cancel(changes: Changes) -> Answer:
    """Regress the background's light out of every cell."""
    return Answer(nuisance=changes.light / LEAST_LIGHT_CHANGE)


def residue(spectrogram: Spectrogram) -> Answer:
    """Count what cancelling leaves of the light as noise."""
    return Answer(noise=LIGHT_LEAK**2 * spectrogram.total_power(_light(spectrogram.changes)))


def harmonics(spectrogram: Spectrogram) -> Answer:
    """Suspect a rhythm at two or three times the rate of a steady lamp."""
    light, freqs = spectrogram.steadied(_light(spectrogram.changes)), spectrogram.freqs
    power = spectrogram.windowing.power(light, torch.cat([freqs / 2, freqs / 3]))
    power = power.unflatten(-1, (2, -1)).sum((1, 3))  # (B, windows, F), over channels and divisors

    # The steady part is the least power in any measured window nearby.
    power = torch.where(spectrogram.measured.unsqueeze(-1), power, 1).mT
    steady = -max_pool1d(-power, STEADY_LAMP_WINDOWS, 1, STEADY_LAMP_WINDOWS // 2).mT
    return Answer(suspicion=LAMP_HARMONIC_LEAK**2 * steady / (spectrogram.power + NO_POWER))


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
    _, green, _ = findings.traces.light.unbind(1)
    if band_passed(green, findings.traces.timing).abs().median() > ADVISED_FLICKER:
        return "The light flickers: use a steady lamp or daylight, and lock the exposure."
    return None


# Its suspicion is an upper bound already, so one that is well below 1 should cost almost nothing.
ARTEFACT = Artefact(
    in_changes=(cancel,),
    in_spectrogram=(residue, harmonics, white_flicker),
    doubt_exponent=4,
    advise=advise,
)

"""A lamp that flickers with the mains, whose alias can fall at any rate.

A rolling shutter reads each row of the picture at another time. So this light has another phase in
each row of the background. On a phone that is held upright the rows are columns.
"""

import torch
from torch.nn.functional import pad

from rppg_torch._core.series import power_of, ramp
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.waveform.lines import WITNESS_SNR, LineSpectrum

LEAST_STRIPES = 3  # Mains light shows in so many rows or columns. Fewer may show anything.
STRIPE_GAIN = 10.0  # The face has at most so many times the power that a stripe shows.
BANDS_SNR = 30.0  # Under an even lamp, a codec leaves stripes that are less clear than this.
MOST_IN_STEP = 0.9  # Stripes whose phases are more alike than this have no rolling shutter in them.


def in_background(spectrum: LineSpectrum) -> Answer:
    """Notch a line that several rows or columns of the background have, each in its own phase."""
    stripes = spectrum.changes.traces.stripes * spectrum.changes.present
    if stripes.shape[1] < LEAST_STRIPES:  # A user's background may be a single cell.
        return Answer()
    power = power_of(spectrum.amplitudes(stripes))  # (B, stripes, bins)
    in_several = power.topk(LEAST_STRIPES, 1).values.amin(1)
    return Answer(line_bound=spectrum.lines_in(STRIPE_GAIN * in_several))


def _rolls(findings: Findings) -> bool:
    """Say whether the background has a line whose phase changes from row to row.

    A focus that hunts changes rows and columns too, but each one in step or against it.
    """
    traces, (low_bpm, high_bpm) = findings.traces, findings.band_bpm
    signals = torch.cat([pad(traces.light[0, 1:2].diff(), (1, 0)), traces.stripes[0]])
    spectra = torch.fft.rfft(signals * torch.hann_window(traces.samples, device=signals.device))
    bpm = 60 * CLOCK_FPS / traces.samples * ramp(spectra.shape[-1], signals)
    spectra = spectra[:, (bpm >= low_bpm) & (bpm <= high_bpm)]
    power = power_of(spectra[1:]).sum(0)
    if not len(power) or power.max() <= BANDS_SNR * power.median():
        return False
    light, stripes = spectra[0, power.argmax()], spectra[1:, power.argmax()]
    # The stripes are compared with each other, and with the light where that has the line too.
    is_in_light = power_of(light) > WITNESS_SNR * power_of(spectra[0]).median()
    phase = 2 * light.angle() if is_in_light else stripes.square().sum().angle()
    in_step = (stripes.square().sum() * torch.exp(-1j * phase)).real / power.max()
    return bool(in_step < MOST_IN_STEP)


def advise(findings: Findings) -> str | None:
    if _rolls(findings):
        return (
            "A lamp flickers with the mains, which makes bands drift through the picture: use "
            "daylight, or set the camera's anti-flicker to the mains' 50 or 60 Hz."
        )
    return None


# A lamp's overtones can be faint in the pulse, and yet lead the chromatic pulse.
ARTEFACT = Artefact(
    in_spectrum=(in_background,), has_faint_overtones=True, is_decisive=True, advise=advise
)

"""A lamp that flickers with the mains, whose alias can fall at any rate.

A rolling shutter reads each row of the picture at another time. So this light has another phase in
each row, of the background and of the skin, where a pulse has one phase everywhere. On a phone that
is held upright the rows are columns.
"""

from rppg_torch._core.precision import TINY
from rppg_torch._core.series import power_of
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.waveform.lines import LineSpectrum

LEAST_STRIPES = 3  # Mains light shows in so many rows or columns. Fewer may show anything.
# The face has at most so many times the power that a stripe, or a contrast of the skin, shows.
STRIPE_GAIN, CONTRAST_GAIN = 10.0, 6.0


def in_background(spectrum: LineSpectrum) -> Answer:
    """Notch a line that several rows or columns of the background have, each in its own phase."""
    stripes = spectrum.changes.traces.stripes * spectrum.changes.present
    if stripes.shape[1] < LEAST_STRIPES:  # A user's background may be a single cell.
        return Answer()
    power = power_of(spectrum.amplitudes(stripes))  # (B, stripes, bins)
    in_several = power.topk(LEAST_STRIPES, 1).values.amin(1)
    return Answer(line_bound=spectrum.lines_in(STRIPE_GAIN * in_several))


def in_skin(spectrum: LineSpectrum) -> Answer:
    """Notch a line whose phase differs between the parts of the skin.

    A pulse is stronger in some parts too, but is in step with itself. So only the part of a
    contrast that is in quadrature with the pulse counts.
    """
    pulse = spectrum.pulse_amplitudes
    contrasts = spectrum.amplitudes(spectrum.combination.contrasts)  # (B, patterns, bins)
    quadrature = (contrasts * pulse.conj()).imag.square() / (power_of(pulse) + TINY)
    return Answer(line_bound=spectrum.lines_in(CONTRAST_GAIN * quadrature.amax(1)))


def advise(findings: Findings) -> str | None:
    if findings.signs["notched"] > 0:
        return (
            "A lamp flickers with the mains, which makes bands drift through the picture: use "
            "daylight, or set the camera's anti-flicker to the mains' 50 or 60 Hz."
        )
    return None


# A lamp's overtones can be faint in the pulse, and yet lead the chromatic pulse.
ARTEFACT = Artefact(
    in_spectrum=(in_background, in_skin), has_faint_overtones=True, is_decisive=True, advise=advise
)

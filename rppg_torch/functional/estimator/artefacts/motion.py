"""A head or a camera that moves, which changes the shading of each cell."""

import math

import torch

from rppg_torch._core.series import differences
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.spectra import Spectrogram
from rppg_torch.functional.estimator.waveform.changes import Changes

LEAST_MOTION = 2e-3  # The pulse itself moves the head, so less of the box's side is not cancelled.
MOTION_LEAK = 0.01  # This share of a movement's amplitude survives its cancelling.
# A codec lags by more at speed, whichever way. That leaves this share at a sway's even harmonics.
SPEED_LEAK = 0.02
ADVISED_SIDES_PER_S = 0.1  # A resting head has a tenth of this speed, and one that talks has more.


def cancel(changes: Changes) -> Answer:
    """Regress the box's shift and zoom out of every cell."""
    return Answer(nuisance=changes.motion / LEAST_MOTION)


def residue(spectrogram: Spectrogram) -> Answer:
    """Count what cancelling leaves of the motion as noise."""
    amplitude_at_1_hz = spectrogram.changes.motion * (CLOCK_FPS / (2 * math.pi))
    leaks = torch.cat([MOTION_LEAK * amplitude_at_1_hz, SPEED_LEAK * amplitude_at_1_hz.abs()], 1)
    return Answer(noise=spectrogram.total_power(leaks))


def advise(findings: Findings) -> str | None:
    boxes, present = findings.traces.boxes[0], findings.traces.present[0]
    top_left, bottom_right = boxes.chunk(2)
    width, _ = bottom_right - top_left
    shift = differences((top_left + bottom_right) / 2, present).norm(dim=0)
    if shift[present].mean() * CLOCK_FPS / width[present].median() > ADVISED_SIDES_PER_S:
        return "There is too much motion: rest the camera and keep the head still."
    return None


ARTEFACT = Artefact(in_changes=(cancel,), in_spectrogram=(residue,), advise=advise)

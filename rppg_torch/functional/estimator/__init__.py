"""From a region's traces to its rate and confidence. `measure`, `analyze` and `Live` all run this.

It is internal. Other packages use only the names below, and the steps are, in order:

==============  ===================================================================================
`_clock`        Put the frames on one even clock.
`_skin`         Find the cells that are skin.
`_light`        Read the light from the background.
`_traces`       Gather what is known of a region.
`_cells`        Combine the cells into one waveform, with light and motion cancelled.
`_lines`        Remove the lines that key frames leave.
`_grid`         Lay out the spectrogram's windows and rates.
`_noise`        **The noise model**: the power that a rate would have if there were no pulse.
`_spectra`      Compare the waveform's spectrogram with that noise.
`_ridge`        Track the rate through the spectrogram.
`_phase`        Count the beats along that ridge.
`_outside`      Check that the ridge is not the trace of a heart outside the band.
`_confidence`   Turn the evidence into calibrated probabilities, for each window and the whole.
`_windows`      Read each method's rate in the user's windows, and for the whole recording.
`_run`          Run all of that on batches.
==============  ===================================================================================
"""

from rppg_torch.functional.estimator._clock import CLOCK_FPS, USABLE_SHARE, Clock
from rppg_torch.functional.estimator._light import BACKGROUND_GRID, Scene, background_row_step
from rppg_torch.functional.estimator._run import Hints, Tracked, estimate
from rppg_torch.functional.estimator._traces import (
    Traces,
    color_traces,
    gather_traces,
    waveform_traces,
)

__all__ = [
    "BACKGROUND_GRID",
    "CLOCK_FPS",
    "USABLE_SHARE",
    "Clock",
    "Hints",
    "Scene",
    "Traces",
    "Tracked",
    "background_row_step",
    "color_traces",
    "estimate",
    "gather_traces",
    "waveform_traces",
]

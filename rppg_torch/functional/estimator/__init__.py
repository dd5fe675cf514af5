"""From a region's traces to its rate and confidence. `measure`, `analyze` and `Live` all run this.

It is internal. Other packages use only the names below, and the steps are, in order:

========================  =========================================================================
`clock`                   Put the frames on one even clock.
`waveform.skin`           Find the cells that are skin.
`waveform.light`          Read the light from the background.
`waveform.traces`         Gather what is known of a region.
`waveform.combining`      Combine the cells into waveforms, with light and motion cancelled.
`waveform.fine_grid`      Lay out the bins of a whole piece's spectrum.
`waveform.machine_lines`  Remove the lines that key frames, mains light and a sway leave.
`rate.layout`             Lay out the spectrogram's windows and rates.
`rate.noise_model`        Model the power that a rate would have if there were no pulse.
`rate.whitening`          Compare the waveform's spectrogram with that noise.
`rate.ridge_path`         Track the rate through the spectrogram.
`rate.phase`              Count the beats along that ridge.
`rate.out_of_band`        Check that the ridge is not the trace of a heart outside the band.
`rate.uneven_beats`       Check that it is not that of beats in uneven pairs.
`rate.confidence`         Turn the evidence into calibrated probabilities.
`readout`                 Read each method's rate in the user's windows, and for the whole.
`run`                     Run all of that on a padded batch.
========================  =========================================================================
"""

from rppg_torch.functional.estimator.clock import (
    CLOCK_FPS,
    USABLE_SHARE,
    Clock,
    EvenClock,
    TimedClock,
)
from rppg_torch.functional.estimator.run import Hints, Tracked, read_rate, track
from rppg_torch.functional.estimator.waveform.light import (
    BACKGROUND_GRID,
    Scene,
    background_row_step,
)
from rppg_torch.functional.estimator.waveform.traces import (
    Traces,
    color_traces,
    gather_traces,
    joined,
    waveform_traces,
)

__all__ = [
    "BACKGROUND_GRID",
    "CLOCK_FPS",
    "USABLE_SHARE",
    "Clock",
    "EvenClock",
    "Hints",
    "Scene",
    "TimedClock",
    "Traces",
    "Tracked",
    "background_row_step",
    "color_traces",
    "gather_traces",
    "joined",
    "read_rate",
    "track",
    "waveform_traces",
]

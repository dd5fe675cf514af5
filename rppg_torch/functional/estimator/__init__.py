"""From a region's traces to its rate and confidence. `measure`, `analyze` and `Live` all run this.

It is internal, and other packages use only the names below. Start reading at `tracking.track`.

============  =====================================================================================
`clock`       Puts the frames on one even clock.
`pauses`      Cuts the middle out of a long pause in them.
`waveform/`   Gathers a region's traces, combines its cells, and finds the lines in their spectrum.
`rate/`       Has the noise floor, the ridge, its phase and the confidence.
`artefacts/`  Has a file for each cause of a false rhythm, with its guards and its advice.
`whitening`   Takes one piece from traces to spectra, and asks the causes what to remove and to add.
`pieces`      Does that for a recording of any length.
`tracking`    Follows the ridge through those spectra, and asks the causes how much to doubt it.
`readout`     Reads each method's rate in the user's windows, and for the whole.
`steps`       Names the steps that can be switched off.
`stack`       Packs named signals for one transform, and unpacks them.
============  =====================================================================================
"""

from rppg_torch.functional.estimator.artefacts import ARTEFACTS, advise
from rppg_torch.functional.estimator.clock import (
    CLOCK_FPS,
    USABLE_SHARE,
    Clock,
    EvenClock,
    TimedClock,
)
from rppg_torch.functional.estimator.pauses import KEPT_PAUSE_S
from rppg_torch.functional.estimator.rate.spectra import Signs
from rppg_torch.functional.estimator.readout import read_rate
from rppg_torch.functional.estimator.tracking import Tracked, track
from rppg_torch.functional.estimator.waveform.light import (
    BACKGROUND_GRID,
    Scene,
    background_row_step,
)
from rppg_torch.functional.estimator.waveform.lost_frames import Lost
from rppg_torch.functional.estimator.waveform.traces import (
    Cells,
    Traces,
    color_traces,
    find_lost,
    gather_traces,
    joined,
    waveform_traces,
)

__all__ = [
    "ARTEFACTS",
    "BACKGROUND_GRID",
    "CLOCK_FPS",
    "KEPT_PAUSE_S",
    "USABLE_SHARE",
    "Cells",
    "Clock",
    "EvenClock",
    "Lost",
    "Scene",
    "Signs",
    "TimedClock",
    "Traces",
    "Tracked",
    "advise",
    "background_row_step",
    "color_traces",
    "find_lost",
    "gather_traces",
    "joined",
    "read_rate",
    "track",
    "waveform_traces",
]

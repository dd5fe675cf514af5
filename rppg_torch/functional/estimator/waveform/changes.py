"""How a region's surroundings change from each sample to the next."""

from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch._core.series import differences
from rppg_torch.functional.estimator.waveform.filtering import band_gain, in_band
from rppg_torch.functional.estimator.waveform.traces import Traces


class Changes:
    """What is known of a region before its cells are combined.

    Attributes:
        traces: The region itself.
        band_hz: The band that is analysed.
        present: `(B, 1, T)`, 1 where the region is in view and 0 elsewhere.
        gain: Of the band-pass.
        light: `(B, 3, T)`, the differences of the light's logarithm.
        motion: `(B, 3, T)`, those of the box's centre and width, as shares of its usual width.
    """

    def __init__(self, traces: Traces, band_hz: Band, emphasis: float) -> None:
        self.traces, self.band_hz = traces, band_hz
        self.present = traces.present.unsqueeze(1).to(traces.light.dtype)
        self.gain = band_gain(traces.timing, band_hz, self.present, emphasis)
        self.light = differences(traces.light, self.present)
        self.motion = differences(traces.position(), self.present)

    def filtered(self, signals: Tensor) -> Tensor:
        """Sum and filter `(B, N, T)` differences as the cells' are."""
        return in_band(signals, self.present, self.gain)

"""How a region's surroundings change from each sample to the next."""

from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.estimator.waveform.filtering import (
    band_gain,
    drifting_differences,
    in_band,
)
from rppg_torch.functional.estimator.waveform.skin import find_tint
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.estimator.waveform.witnesses import choose_witnesses, light_on_person
from rppg_torch.functional.signals.spectrograms import Windowing

# A filter passes a quarter of the power at its edge. With that edge at the band's own, a slow heart
# would lose to its second harmonic.
LOW_EDGE_SHARE = 0.8


class Changes:
    """What is known of a region before its cells are combined.

    Attributes:
        traces: The region itself.
        band_hz: The band that is analysed.
        present: `(B, 1, T)`, 1 where the region is in view and 0 elsewhere.
        gain: Of the band-pass.
        tint: When the picture has colour.
        light: `(B, 3, T)`, the differences of the light's logarithm.
        motion: `(B, 3, T)`, those of the box's centre and width, as shares of its usual width.
        witnesses: The skin, and the cells that are unlike it, filtered.
        person_light: `(B, 1, T)`, the differences of a light that those cells show.
    """

    def __init__(
        self, traces: Traces, band_hz: Band, emphasis: float, windowing: Windowing
    ) -> None:
        self.traces, self.band_hz = traces, band_hz
        self.present = traces.present.unsqueeze(1).to(traces.light.dtype)
        passed_hz = (LOW_EDGE_SHARE * band_hz[0], band_hz[1])
        self.gain = band_gain(traces.timing, passed_hz, self.present, emphasis)
        cells = traces.cells["auto"][..., :2, :].flatten(1, 2)
        witnesses = choose_witnesses(cells, traces.skin, traces.unlike, traces.timing.mean(cells))
        levels = Stack(light=traces.light, motion=traces.position(), witnesses=witnesses.signals)
        self.tint = find_tint(traces.cells["auto"], traces.skin, self.present)
        each = levels.unpack(
            drifting_differences(levels.packed, self.present) * self.tint.is_steady
        )
        self.light, self.motion = each["light"], each["motion"]
        self.witnesses = witnesses._replace(signals=self.filtered(each["witnesses"].detach()))
        self.person_light = light_on_person(each["witnesses"], self.witnesses, windowing)

    def filtered(self, signals: Tensor) -> Tensor:
        """Sum and filter `(B, N, T)` differences as the cells' are."""
        return in_band(signals, self.present, self.gain)

"""The rhythm that the ridge found, beside the spectrum of the unfiltered pulse."""

import math

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM, Band
from rppg_torch._core.series import pick, ramp
from rppg_torch.functional.estimator.rate.layout import NO_POWER, lasting
from rppg_torch.functional.estimator.rate.spectra import Waveforms
from rppg_torch.functional.signals.medians import nan_medians
from rppg_torch.functional.signals.spectrograms import Windowing

WIDE_TOP_SHARE = 1.5  # Beyond this share of the band's top, a line is more likely a codec's.
WIDE_SNR_WINDOWS = 10  # A rhythm counts by how clear it stays within this reach.


class Rhythm:
    """What a cause has to go by, once the rate has been tracked through the whole recording.

    Attributes:
        waveforms: The pulse.
        windowing: The tracker's windows.
        measured: `(B, windows)` bool.
        band_bpm: The user's band.
        bpm: `(B, windows)`, the ridge.
        carrier_bpm: `(B, T)`, its rate at each sample.
        wide_bpm: `(rates,)`, 1 bpm apart, from the slowest of any band to well above this one.
        noise: `(B, windows)`, the usual power of the pulse's differences at those rates.
        wide_snr: `(B, windows, rates)`, their lasting power over that noise.
        ridge_snr: `(B, windows)`, the same on the ridge, plus 1 so that it can be divided by.
    """

    def __init__(
        self,
        waveforms: Waveforms,
        bpm: Tensor,
        measured: Tensor,
        windowing: Windowing,
        band_bpm: Band,
    ) -> None:
        self.waveforms, self.windowing, self.measured = waveforms, windowing, measured
        self.band_bpm, self.bpm, self.carrier_bpm = band_bpm, bpm, windowing.along(bpm)

        slowest, fastest = BAND_LIMITS_BPM
        fastest = min(WIDE_TOP_SHARE * band_bpm[1], fastest)
        self.wide_bpm = slowest + ramp(int(fastest - slowest) + 1, bpm)
        power = windowing.power(waveforms.differences, self.wide_bpm / 60)
        self.noise = nan_medians(power, -1) / math.log(2) + NO_POWER
        self.wide_snr = lasting(power / self.noise.unsqueeze(-1), measured, WIDE_SNR_WINDOWS)
        nearest = (self.wide_bpm - bpm.unsqueeze(-1)).abs().argmin(-1)
        self.ridge_snr = pick(self.wide_snr, nearest) + 1

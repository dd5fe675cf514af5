"""The rhythm that the ridge found, beside the spectrum of the unfiltered pulse."""

import math
from typing import NamedTuple

from torch import Tensor

from rppg_torch._core.options import BAND_LIMITS_BPM, Band
from rppg_torch._core.precision import constant
from rppg_torch._core.series import mean_around, pick, ramp
from rppg_torch.functional.estimator.rate.layout import NO_POWER, lasting
from rppg_torch.functional.estimator.rate.phase import demodulated, window_means
from rppg_torch.functional.estimator.rate.ridge import Ridge
from rppg_torch.functional.estimator.rate.spectra import Waveforms
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.signals.medians import nan_medians
from rppg_torch.functional.signals.spectrograms import Windowing

WIDE_TOP_SHARE = 1.5  # Beyond this share of the band's top, a line is more likely a codec's.
WIDE_SNR_WINDOWS = 10  # A rhythm counts by how clear it stays within this reach.

SUBHARMONIC_DIVISORS = (2, 3)
LOCKED_WINDOWS = 10  # Breathing does not keep in step with the heart this long on either side.
LOCKED_NOISE_BPM = (-9, -7, -5, 5, 7, 9)  # The noise is read here, beyond the lobe of that time.
LOCKED_SNR = 12.0  # Noise has this against six neighbours about once in a thousand tries.


class Slower(NamedTuple):
    """The rhythms that keep in step with the ridge, at parts of its rate."""

    bpm: Tensor  # (B, windows, divisors), like the rest
    shares: Tensor  # their clear power over the ridge's


class Rhythm:
    """What a cause has to go by, once the rate has been tracked through the whole recording.

    Attributes:
        waveforms: The pulse.
        windowing: The tracker's windows.
        measured: `(B, windows)` bool.
        band_bpm: The user's band.
        bpm: `(B, windows)`, the ridge.
        carrier_bpm: `(B, T)`, its rate at each sample.
        fundamental: `(B, T)`, the part of the pulse that lies along it.
        wide_bpm: `(rates,)`, 1 bpm apart, from the slowest of any band to well above this one.
        noise: `(B, windows)`, the usual power of the pulse's differences at those rates.
        wide_snr: `(B, windows, rates)`, their lasting power over that noise.
        ridge_snr: `(B, windows)`, the same on the ridge, plus 1 so that it can be divided by.
        slower: What keeps in step with the ridge.
    """

    def __init__(
        self,
        waveforms: Waveforms,
        ridge: Ridge,
        measured: Tensor,
        windowing: Windowing,
        band_bpm: Band,
    ) -> None:
        bpm, self.fundamental = ridge.bpm, ridge.fundamental
        self.waveforms, self.windowing, self.measured = waveforms, windowing, measured
        self.band_bpm, self.bpm, self.carrier_bpm = band_bpm, bpm, windowing.along(bpm)

        slowest, fastest = BAND_LIMITS_BPM
        fastest = min(WIDE_TOP_SHARE * band_bpm[1], fastest)
        self.wide_bpm = slowest + ramp(int(fastest - slowest) + 1, bpm)
        power = windowing.power(waveforms.notched, self.wide_bpm / 60)
        self.noise = nan_medians(power, -1) / math.log(2) + NO_POWER
        self.wide_snr = lasting(power / self.noise.unsqueeze(-1), measured, WIDE_SNR_WINDOWS)
        nearest = (self.wide_bpm - bpm.unsqueeze(-1)).abs().argmin(-1)
        self.ridge_snr = pick(self.wide_snr, nearest) + 1
        self.slower = self._slower()

    def _locked_power(self, bpm: Tensor) -> Tensor:
        """Return the power, `(B, N, windows)`, that keeps in step with the rates `(B, N, T)`."""
        phasor = demodulated(self.waveforms.differences.unsqueeze(1), bpm)
        phasor = window_means(phasor, self.windowing)
        return mean_around(phasor, self.measured.unsqueeze(1), LOCKED_WINDOWS).square().sum(0)

    def _slower(self) -> Slower:
        divisors = constant(SUBHARMONIC_DIVISORS, self.bpm)
        carriers = self.carrier_bpm.unsqueeze(1) / divisors.unsqueeze(-1)  # (B, divisors, T)
        beside = carriers.unsqueeze(2) + constant(LOCKED_NOISE_BPM, carriers).unsqueeze(-1)
        rates = Stack(ridge=self.carrier_bpm, slower=carriers, beside=beside.flatten(1, 2))
        power = rates.unpack(self._locked_power(rates.packed))
        noise = power["beside"].unflatten(1, beside.shape[1:3]).mean(2)
        excess = (power["slower"] - LOCKED_SNR * noise).relu()
        shares = (excess / (power["ridge"].unsqueeze(1) + NO_POWER)).mT
        # Those are powers of differences, which are smaller for a slower rhythm.
        return Slower(self.bpm.unsqueeze(-1) / divisors, shares * divisors.square())

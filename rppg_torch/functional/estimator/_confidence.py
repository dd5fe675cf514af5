"""Confidence: the probability that a window's rate is right.

It starts from the posterior near the ridge, which falls when another ridge explains the video
nearly as well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.series import mean_around, pick
from rppg_torch.functional.estimator._clock import CLOCK_FPS
from rppg_torch.functional.estimator._grid import WINDOW_S, rate_grid
from rppg_torch.functional.estimator._noise import NO_POWER
from rppg_torch.functional.estimator._ridge import Ridge
from rppg_torch.functional.estimator._spectra import Spectra

RIGHT_BPM = 5  # confidence is the probability of being within this
LOBE_BPM = 12  # the half-width of a 10 s Hann window's lobe
CLEAR_SNR = 20.0  # from here on a peak is placed exactly, so its whole lobe speaks for it
FAINT_SNR, AROUND_WINDOWS = 4.0, 10  # the best path through pure noise comes close to this
FAINT_CEILING = 0.85  # so a faint ridge is never reliable
SUREST = 1e-4  # the posterior is not trusted nearer than this to 0 or 1
CALIBRATION = (-0.05, 0.87)  # intercept and slope on the log-odds, from `python -m benchmarks.hard`


class Support(NamedTuple):
    """What speaks for each window's rate. Each is `(B, windows)`."""

    log_odds: Tensor  # of the posterior near the rate
    genuine: Tensor  # 1, less where another ridge is clear too, or this one may be an artefact
    faint: Tensor  # the ridge is barely above the noise, however smooth it is

    def confidence(self, calibration: tuple[float, float] = CALIBRATION) -> Tensor:
        chance = torch.sigmoid(calibration[0] + calibration[1] * self.log_odds) * self.genuine
        return torch.where(self.faint, chance.clamp(max=FAINT_CEILING), chance)


def _rival_snr(spectra: Spectra, freqs: Tensor, bpm: Tensor) -> Tensor:
    """Return the SNR of the best lasting ridge that is neither `bpm` nor a harmonic of it.

    The posterior alone would crown the stronger of two clear ridges, however slight its lead.
    """
    multiple = (60 * freqs / bpm.unsqueeze(-1)).round().clamp(min=1)
    apart = (60 * freqs - multiple * bpm.unsqueeze(-1)).abs() > LOBE_BPM
    scores = (spectra.snr * apart).log1p().mT  # (B, F, windows)
    return mean_around(scores, spectra.measured.unsqueeze(1), AROUND_WINDOWS).amax(1).expm1()


def ridge_support(spectra: Spectra, ridge: Ridge) -> Support:
    freqs = rate_grid(spectra.snr)
    distance = (60 * freqs - ridge.bpm.unsqueeze(-1)).abs()  # (B, windows, F)
    snr, power, artefact = (
        pick(values, distance.argmin(-1))
        for values in (spectra.snr, spectra.power, spectra.artefact)
    )
    clarity = snr.square() / (snr.square() + CLEAR_SNR**2)
    widening = max(WINDOW_S * CLOCK_FPS / spectra.pulse.shape[-1], 1)  # of a short clip's lobe
    reach = (RIGHT_BPM + (LOBE_BPM - RIGHT_BPM) * clarity) * widening
    near = (ridge.rate_posterior * (distance <= reach.unsqueeze(-1))).sum(-1)

    lasting_snr = mean_around(snr.log1p(), spectra.measured, AROUND_WINDOWS).expm1()
    artefact_share = artefact / (power + NO_POWER)
    rival_share = (_rival_snr(spectra, freqs, ridge.bpm) - FAINT_SNR).relu() / (lasting_snr + 1e-9)
    genuine = 1 / (1 + artefact_share.square() + rival_share.square())
    return Support(near.logit(SUREST), genuine, lasting_snr < FAINT_SNR)

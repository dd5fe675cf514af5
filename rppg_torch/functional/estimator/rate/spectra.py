"""A pulse's spectrogram, before and after it is divided by its noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._kernels.dispatch import is_plain_cpu
from rppg_torch.functional.estimator.waveform.changes import Changes
from rppg_torch.functional.estimator.waveform.combining import Combination
from rppg_torch.functional.signals.spectrograms import Windowing

ByStep = dict[str, Tensor]  # by the name of a guard, such as "lamp.white_flicker"
Signs = dict[str, dict[str, Tensor]]  # by cause, and then by the cause's own name for each


class Spectrogram(NamedTuple):
    """The pulse's power in each window, once its lines are notched."""

    changes: Changes
    combination: Combination
    pulse: Tensor  # (B, T), that of the combination less those lines, like its `contrasts` here
    contrasts: Tensor
    windowing: Windowing
    freqs: Tensor  # (F,), in Hz
    measured: Tensor  # (B, windows) bool
    usable: Tensor  # (B, windows, F) bool: measured, and within the frame rate's reach
    power: Tensor  # (B, windows, F), like the next two
    line_power: Tensor  # of what was notched
    floor: Tensor

    def steadied(self, signals: Tensor) -> Tensor:
        """Turn `(B, N, T)` signals down where the pulse was, so that the two can be compared."""
        return signals * self.combination.steadiness

    def total_power(self, signals: Tensor) -> Tensor:
        """Return the summed power, `(B, windows, F)`, of `(B, N, T)` signals once steadied."""
        if is_plain_cpu(signals) and not signals.any():  # as is the motion of a fixed box
            return torch.zeros_like(self.power)
        return self.windowing.power(self.steadied(signals), self.freqs).sum(1)


class Waveforms(NamedTuple):
    """Four forms of the pulse, each `(B, T)`, and what to compare it with."""

    pulse: Tensor  # as the user gets it
    steadied: Tensor  # still pre-emphasised, and turned down where it is disturbed
    differences: Tensor  # steadied too, but unfiltered, so that they show what is outside the band
    notched: Tensor  # those differences, less the lines that were notched
    witnesses: Tensor  # (B, T, 2 + witnesses), the signals of `Witnesses`, steadied
    may_be_skin: Tensor  # (B, T, witnesses) bool. Each piece of a long recording has its own.


class Spectra(NamedTuple):
    """How much each rate stands out from all that is not a pulse. Each is `(B, windows, ...)`."""

    measured: Tensor  # (B, windows) bool
    allowed: Tensor  # (B, windows, F) bool: in the user's band, and within the frame rate's reach
    power: Tensor  # (B, windows, F), like the next three
    snr: Tensor  # in whichever of the two candidates shows a rate better
    lesser_snr: Tensor  # in the other one, since an artefact seldom shows in both
    suspicions: ByStep  # each guard's, of a ridge through each rate
    signs: Signs  # what each cause saw in each window

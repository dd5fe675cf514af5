"""Lines: the sharp peaks that a machine's steady rhythm leaves in a whole piece's spectrum.

A paced heart is a line too, so one is removed only if a cause points to it and is strong enough.
The causes are in `artefacts`. This file finds the lines, and notches those that they explain.
"""

import math

import torch
from torch import Tensor

from rppg_torch._core.precision import TINY, constant
from rppg_torch._core.series import centered, is_peak, moving_mean, power_of, ramp
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.stack import Stack
from rppg_torch.functional.estimator.waveform.changes import Changes
from rppg_torch.functional.estimator.waveform.combining import Combination
from rppg_torch.functional.estimator.waveform.fine_grid import (
    FineGrid,
    fft_length,
    in_bins,
    lobe_bins,
)
from rppg_torch.functional.signals.filters import apply_gain
from rppg_torch.functional.signals.spectrograms import Windowing

LINE_SNR = 3.0  # A bin with less than this over its floor holds no line.
WITNESS_SNR = 10.0  # Another signal's line needs this, which noise has once in 20,000 tries.
LINE_FLOOR_HZ = 0.6  # The noise under a line is averaged within this distance.
NEIGHBOUR_HZ = 0.3  # A line must also stand above the peaks within this distance.
FLANK_RATIO = 2.0  # Beside a peak with this much more power, a bin is only that peak's flank.
# A notch's half-width covers the line's own lobe, in cycles over the piece, or else the spread that
# comes from changes in the line's strength.
NOTCH_CYCLES, NOTCH_HZ = 1.5, 0.025
OVERTONES = (2, 3)
OVERTONE_GAIN = 10.0  # These harmonics of a line may have so many times its own power.
EULER_GAMMA = 0.5772  # The mean logarithm of noise power lies this far below that of its mean.


def at_harmonics(power: Tensor, harmonics: tuple[int, ...]) -> Tensor:
    """Move the power of each peak of `(B, bins)` to the bins of these harmonics of it."""
    bins = ramp(power.shape[-1], power)
    fundamentals = (bins / constant(harmonics, bins).unsqueeze(-1)).round().long()
    peaks = (power * is_peak(power)).index_select(-1, fundamentals.flatten())
    return peaks.view(-1, *fundamentals.shape).amax(1)


class LineSpectrum:
    """The spectrum of a whole piece's differences, in which lines are looked for.

    Attributes:
        changes: The region and its surroundings.
        combination: Its combined cells.
        grid: The bins.
        power: `(B, bins)`, the pulse's, like all that follow.
        snr: That power over its floor.
        activity_snr: The same for the cells' activity.
        in_band: Marks the bins of the band.
        is_line: Marks those at which the pulse has a line, also above the band, where a machine's
            overtones would pass for a faster heart or for a beat's shape.
    """

    def __init__(self, changes: Changes, combination: Combination) -> None:
        self.changes, self.combination = changes, combination
        self.grid = FineGrid(changes.traces.timing)
        signals = Stack(pulse=combination.differences, activity=combination.activity)
        power, snr = map(
            signals.unpack, self._power_and_snr(power_of(self.amplitudes(signals.packed)))
        )
        self.power, self.snr, self.activity_snr = power["pulse"], snr["pulse"], snr["activity"]

        low_hz, high_hz = changes.band_hz
        bins = ramp(self.power.shape[-1], self.power)
        first = self.grid.each(lambda count: int(in_bins(low_hz, count)), self.power)
        last = self.grid.each(lambda count: math.ceil(in_bins(high_hz, count)), self.power)
        self.in_band = (bins >= first) & (bins <= last)

        # A notch takes a whole lobe, so a stronger peak within it, such as a pulse, would go too.
        strongest = self.grid.around(self.power * self.in_band, lobe_bins)
        is_top = strongest < FLANK_RATIO * self.power
        self.is_line = (bins >= first) & (self.snr > LINE_SNR) & is_top

    def amplitudes(self, signals: Tensor) -> Tensor:
        """Transform `(B, N, T)` differences, steadied and tapered, on the batch's longest FFT."""
        steadied = (signals * self.combination.steadiness).detach()
        whole = Windowing(self.grid.timing, signals.shape[-1] / CLOCK_FPS, 1)
        tapered = centered(steadied, self.grid.timing) * (2 * whole.weights("hann", steadied))
        return torch.fft.rfft(tapered, self.grid.lengths.width)

    def lines_in(self, power: Tensor) -> Tensor:
        """Keep only the clear lines of a power that was made from `amplitudes`, `(B, bins)`."""
        power, snr = self._power_and_snr(power.unsqueeze(1))
        return (power * (snr > WITNESS_SNR)).squeeze(1)

    def _power_and_snr(self, power: Tensor) -> tuple[Tensor, Tensor]:
        power = self.grid.from_longest(power) + TINY
        return power, power / self._floor(power)

    def _floor(self, power: Tensor) -> Tensor:
        """Return what a line must stand above: the noise, and the peaks on both sides of it.

        Key frames that are seconds apart leave a dense comb, which no window resolves into lines.
        """
        grid = self.grid
        reach = grid.each(lambda count: round(in_bins(LINE_FLOOR_HZ, count)), power, 1)
        noise = (moving_mean(power.log(), reach, grid.bins) + EULER_GAMMA).exp()

        lobes = grid.listed(lobe_bins)
        reaches = grid.listed(lambda count: round(in_bins(NEIGHBOUR_HZ, count)))
        widths = [max(far - lobe, 1) for far, lobe in zip(reaches, lobes)]
        before_lobe = [-lobe - width for lobe, width in zip(lobes, widths)]
        after_lobe = [lobe + 1 for lobe in lobes]
        below, above = grid.maxima(grid.bins.cut(power), widths, before_lobe, after_lobe)
        return torch.maximum(noise, torch.minimum(below, above) / LINE_SNR)

    def blamed(self, bound: Tensor, others: Tensor) -> Tensor:
        """Mark the bins that one cause can explain alone, and better than the `others`."""
        return self.in_band & (bound > self.power) & (bound > others)

    def overtones_of(self, lines: Tensor) -> Tensor:
        """Mark the bins that hold no more than a harmonic of the marked `lines` could."""
        return self.power < OVERTONE_GAIN * at_harmonics(self.power * lines, OVERTONES)

    def part_at(self, signals: Tensor, lines: Tensor) -> Tensor:
        """Return what `(B, N, T)` signals hold within a notch at each of the marked `lines`."""

        def half_width(count: int) -> int:
            return round(fft_length(count) * max(NOTCH_CYCLES / count, NOTCH_HZ / CLOCK_FPS))

        notches = self.grid.around(lines.to(signals.dtype), half_width).unsqueeze(1)
        gain = self.grid.to_longest(notches)
        return self.grid.timing.cut(apply_gain(signals, gain, self.grid.lengths.width))

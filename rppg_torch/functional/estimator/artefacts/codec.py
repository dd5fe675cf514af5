"""An encoder, whose types of frame each show the same picture a little differently.

A key frame is a jump, so its rhythm is a comb: the harmonics far above the pulse's band are about
as strong as the line within it. That holds whoever encoded the video, and however often.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import constant
from rppg_torch._core.series import ramp
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.clock import CLOCK_FPS, USABLE_SHARE
from rppg_torch.functional.estimator.rate.spectra import Spectrogram
from rppg_torch.functional.estimator.waveform.filtering import PRE_EMPHASIS
from rppg_torch.functional.estimator.waveform.fine_grid import fft_length, in_bins
from rppg_torch.functional.estimator.waveform.lines import LINE_SNR, LineSpectrum

COMB_FROM_HZ = 4.0  # Below this, a pulse's own harmonics are strong.
# Frames also differ in turn, whatever they show, which puts a line at half the frame rate. So the
# comb is looked for only up to this share of that.
COMB_TOP_SHARE = 0.98
COMB_SNR = 6.0  # Noise gives two teeth this much above `LINE_SNR` about once in 10,000 tries.
TEETH_PER_TRIAL = 4  # A bin is tried at one more place for so many teeth, so that all of them fit.
PRIMES = (2, 3, 5, 7)
COMB_GAIN = 2.5  # A second encoding smooths a jump, so a line may have this times a tooth's power.
# A line that is under a tenth of a level, as most are, has the benefit of the doubt, since its
# teeth may lie hidden in the noise. These are that relative size, and the gain for such a line.
FAINT_LINE, FAINT_COMB_GAIN = 5e-4, 6.0

ADVISED_BITS_PER_PIXEL = 0.06  # x264's default gives a still face this, and a camera spends 0.15.


class _Teeth(NamedTuple):
    """The harmonics of each trial fundamental. The last three are `(..., trials, teeth)`."""

    first_bin: int
    stop_bin: int
    trials_per_bin: int
    harmonics: Tensor  # (teeth,), from 2 upwards
    bins: Tensor
    is_visible: Tensor  # at the video's frame rate
    is_whole: Tensor  # at that of the frames which were read, so that it has its full size

    def of(self, spectrum: Tensor) -> Tensor:
        """Pick the teeth from `(..., bins)`."""
        return spectrum.index_select(-1, self.bins.flatten()).unflatten(-1, self.bins.shape)


def _lay_out_teeth(spectrum: LineSpectrum) -> _Teeth:
    grid, power, traces = spectrum.grid, spectrum.power, spectrum.changes.traces
    low_hz, high_hz = spectrum.changes.band_hz
    last_bin = power.shape[-1] - 1
    first = min(grid.listed(lambda count: int(in_bins(low_hz, count))))
    stop = min(max(grid.listed(lambda count: math.ceil(in_bins(high_hz, count)))) + 1, last_bin)

    highest_harmonic = int(CLOCK_FPS / 2 / low_hz)
    harmonics = 2 + ramp(max(highest_harmonic - 1, 1), power)
    per_bin = max(highest_harmonic // TEETH_PER_TRIAL, 1)
    trials = ramp((stop - first) * per_bin, power) + (first * per_bin + (1 - per_bin) / 2)
    position = trials.unsqueeze(-1) * harmonics / per_bin  # (trials, teeth), in bins

    def is_below_half_of(frame_rates: "list[float]") -> Tensor:
        top_per_fps = grid.each(lambda count: in_bins(COMB_TOP_SHARE / 2, count), power, 2)
        return position < top_per_fps * grid.timing.spread(frame_rates, power, 2)

    is_high = position > grid.each(lambda count: in_bins(COMB_FROM_HZ, count), power, 2)
    is_visible = is_high & is_below_half_of([min(fps, CLOCK_FPS) for fps in traces.video_fps])
    # A frame that was left out spreads a jump, whose high teeth then show but are too small.
    is_whole = is_visible & is_below_half_of([hz / USABLE_SHARE for hz in traces.tops_hz])
    is_whole = torch.where(is_whole.any(-1, keepdim=True), is_whole, is_visible)
    bins = position.round().long().clamp(0, last_bin)
    return _Teeth(first, stop, per_bin, harmonics, bins, is_visible, is_whole)


def _comb_score(snr: Tensor, teeth: _Teeth) -> Tensor:
    """Sum each trial's teeth, less what a single line or a faster rhythm accounts for."""
    excess = teeth.of((snr - LINE_SNR).relu()) * teeth.is_visible  # (B, trials, teeth)
    # A rhythm that is a prime number of times faster has the teeth which that prime divides.
    is_shared = teeth.harmonics.unsqueeze(-1) % constant(PRIMES, snr) == 0  # (teeth, primes)
    without_faster = (excess @ (~is_shared).to(snr.dtype)).amin(-1)
    without_strongest = excess.sum(-1) - excess.amax(-1)
    return torch.minimum(without_faster, without_strongest)


def comb(spectrum: LineSpectrum) -> Answer:
    """Notch a line whose harmonics form a comb. This needs no knowledge of the frames' types."""
    teeth, bin_count = _lay_out_teeth(spectrum), spectrum.power.shape[-1]
    # A jump that has another sign in each cell shows only in their activity.
    scores = (_comb_score(snr, teeth) for snr in (spectrum.snr, spectrum.activity_snr))
    is_comb = torch.maximum(*scores) > COMB_SNR  # (B, trials)

    def tooth_power(amplitude: Tensor) -> Tensor:  # (B, bins), at each comb's fundamental
        total = (teeth.of(amplitude) * teeth.is_whole).sum(-1)
        mean = total / teeth.is_whole.sum(-1).clamp(min=1) * is_comb
        best = mean.unflatten(-1, (-1, teeth.trials_per_bin)).amax(-1)
        return pad(best.square(), (teeth.first_bin, bin_count - teeth.stop_bin))

    amplitude = spectrum.power.sqrt()
    above_noise = amplitude * (spectrum.snr > LINE_SNR)
    # These are differences, whose amplitude is that of the level times the radians per sample.
    faint_per_bin = spectrum.grid.each(
        lambda count: FAINT_LINE * 2 * math.pi / fft_length(count), amplitude
    )
    is_faint = amplitude < faint_per_bin * ramp(bin_count, amplitude)
    faint_bound = FAINT_COMB_GAIN * tooth_power(amplitude)
    return Answer(line_bound=faint_bound.where(is_faint, COMB_GAIN * tooth_power(above_noise)))


def rounding(spectrogram: Spectrogram) -> Answer:
    """Count as noise the sawtooth that whole numbers leave on a slow change, whatever its rate."""
    amplitude = spectrogram.changes.traces.rounding.view(-1, 1, 1) / math.pi
    return Answer(noise=amplitude.square() / 4 * spectrogram.freqs ** (2 * PRE_EMPHASIS))


def advise(findings: Findings) -> str | None:
    remedy = "use the camera's original file, at its highest bit rate."
    bits = findings.bits_per_pixel
    if bits is not None and bits < ADVISED_BITS_PER_PIXEL:
        return f"The video is too compressed ({bits:.2g} bits a pixel): {remedy}"
    if findings.signs["notched"] > 0 and not findings.named:
        return f"The video was too compressed, and its key frames leave a rhythm: {remedy}"
    return None


ARTEFACT = Artefact(in_spectrum=(comb,), in_spectrogram=(rounding,), advise=advise)

"""Small operations on signals of shape `(..., T)`, shared by the public functions.

Those that take a `Timing` pass over the padding.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import TINY, is_apple
from rppg_torch._core.timing import UNPADDED, Each, Timing, aligned, select

FLAT = 1e-14  # a variance below this is rounding error in a trace of about 1


def ramp(count: int, other: Tensor) -> Tensor:
    return torch.arange(count, dtype=other.dtype, device=other.device)


def centered(signal: Tensor, timing: Timing = UNPADDED) -> Tensor:
    return timing.cut(signal - timing.mean(signal))


def deviation(signal: Tensor, timing: Timing = UNPADDED) -> Tensor:
    """Return the standard deviation, `(..., 1)`, with a finite gradient at zero."""
    return (timing.mean(centered(signal, timing).square()) + FLAT).sqrt()


def zscore(signal: Tensor, timing: Timing = UNPADDED) -> Tensor:
    level = centered(signal, timing)
    return level / (timing.mean(level.square()) + FLAT).sqrt()


def relative(signal: Tensor, timing: Timing = UNPADDED) -> Tensor:
    """Return the change as a share of the mean. Black gives zeros."""
    mean = timing.mean(signal)
    return timing.cut(signal - mean) / (mean.abs() + 1e-6)


def without_line(signal: Tensor, timing: Timing = UNPADDED) -> Tensor:
    """Subtract the least-squares straight line."""
    level, middle = centered(signal, timing), (timing.counts(signal) - 1) / 2
    time = timing.cut(ramp(signal.shape[-1], signal) - middle)
    spread = time.square().sum(-1, keepdim=True) + TINY
    return level - time * ((level * time).sum(-1, keepdim=True) / spread)


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def fast_length(least: int) -> int:
    """Return a length of at least `least` that the FFT is quick at."""
    unit = 2 ** max(math.ceil(math.log2(least)) - 4, 0)
    return next(size * unit for size in (9, 10, 12, 14, 15, 16) if size * unit >= least)


def nested_length(least: int) -> int:
    """The same, from lengths that divide one another, so that the longest can serve a batch."""
    return 9 * 2 ** max(math.ceil(math.log2(least / 9)), 1)


def _running_total(signal: Tensor) -> Tensor:
    return signal.cumsum(-1, dtype=torch.float32 if is_apple(signal) else torch.float64)


def moving_sum(signal: Tensor, reach: int) -> Tensor:
    """Sum the samples within `reach` of each, counting those beyond the ends as zero."""
    total, count = _running_total(pad(signal, (reach + 1, reach))), signal.shape[-1]
    return (total.narrow(-1, 2 * reach + 1, count) - total.narrow(-1, 0, count)).to(signal.dtype)


def moving_count(marks: Tensor, reach: int) -> Tensor:
    """`moving_sum` of zeros and ones, in half as many calls. It is for a short `reach`."""
    return pad(marks, (reach, reach)).unfold(-1, 2 * reach + 1, 1).sum(-1)


def moving_mean(signal: Tensor, reach: Each, timing: Timing = UNPADDED) -> Tensor:
    """Average the samples within `reach` of each. An item's own reach is `(*batch, 1)`."""
    if timing.is_full and not isinstance(reach, Tensor):
        before = ramp(signal.shape[-1], signal).clamp(max=reach)
        return moving_sum(signal, reach) / (before + before.flip(0) + 1)
    total, last = _running_total(pad(signal, (1, 0))), timing.lasts(signal)
    index = torch.arange(signal.shape[-1], device=signal.device).clamp(max=last)
    low, high = (index - reach).clamp(min=0), (index + reach).clamp(max=last) + 1
    sums = (select(total, high) - select(total, low)).to(signal.dtype)
    return sums / aligned(high - low, signal)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Return `values[..., index]`, with one index for each leading position."""
    if values.is_complex():  # which Apple's GPUs cannot gather
        return torch.complex(pick(values.real, index), pick(values.imag, index))
    if values.shape[:-1] != index.shape:
        values = values.expand(*index.shape, -1)
    return values.gather(-1, index.unsqueeze(-1)).squeeze(-1)


def sample(signal: Tensor, position: Tensor, timing: Timing = UNPADDED) -> Tensor:
    """Interpolate at fractional sample numbers `(..., N)` with a Catmull-Rom cubic."""
    last = signal.shape[-1] - 1
    position = position.clamp(0, last)
    if not timing.is_full:
        signal, position = timing.held(signal), position.clamp(max=timing.counts(signal) - 1)
    index = position.detach().long()
    t = (position - index).to(signal.dtype)
    index = index.expand(*signal.shape[:-1], -1)
    ends = torch.cat([signal[..., :1], signal, signal[..., -1:].expand(*signal.shape[:-1], 2)], -1)
    a, b, c, d = (ends.narrow(-1, k, last + 1).gather(-1, index) for k in range(4))
    cubic = (d - a).add(b - c, alpha=3)
    square = (a + c).sub(b, alpha=2) - cubic
    return b.addcmul(t, (c - a).addcmul(t, square.addcmul(t, cubic)), value=0.5)


def vertex(values: Tensor, index: Tensor, extent: Timing = UNPADDED) -> Tensor:
    """Return the offset, within half a sample, of the parabola's top at each `index`."""
    last = values.shape[-1] - 1
    left, top, right = (values.gather(-1, (index + k).clamp(0, last)) for k in (-1, 0, 1))
    bend = 2 * top - left - right
    usable = (bend > 1e-9) & (index > 0) & (index < extent.counts(values) - 1)
    return torch.where(usable, (right - left) / (2 * torch.where(usable, bend, 1)), 0).clamp(
        -0.5, 0.5
    )


def is_peak(values: Tensor, extent: Timing = UNPADDED) -> Tensor:
    """Mark local maxima. The two ends are never one."""
    values = extent.cut(values, math.inf)
    inner = values[..., 1:-1]
    found = (inner > values[..., :-2]) & (inner >= values[..., 2:])
    return extent.cut(pad(found, (1, 1))[..., : values.shape[-1]], False)


def last_marked(marked: Tensor) -> Tensor:
    """Return the index of the latest mark at or before each sample, or -1."""
    index = torch.arange(marked.shape[-1], device=marked.device)
    latest = torch.where(marked, index, -1)
    is_for_onnx = torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()
    if not (is_apple(marked) or is_for_onnx):  # Those two have no running maximum.
        return latest.cummax(-1).values
    for power in range((len(index) - 1).bit_length()):
        latest = latest.maximum(pad(latest, (2**power, 0), value=-1)[..., : len(index)])
    return latest


def nearest_marked(marked: Tensor) -> tuple[Tensor, Tensor]:
    """Return `last_marked`, and the first mark from each sample on, or the number of samples."""
    return last_marked(marked), marked.shape[-1] - 1 - last_marked(marked.flip(-1)).flip(-1)


def nan_median(values: Tensor, dim: int) -> Tensor:
    """Return the lower median of what is not NaN."""
    # Apple's GPUs lack `nanmedian`, and on CUDA it raises if algorithms must be deterministic.
    if not (is_apple(values) or torch.are_deterministic_algorithms_enabled()):
        return values.nanmedian(dim).values
    values = values.movedim(dim, -1)
    count = (~values.isnan()).sum(-1)
    ordered = torch.where(values.isnan(), math.inf, values).sort(-1).values
    return torch.where(count > 0, pick(ordered, (count - 1).clamp(min=0) // 2), math.nan)


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """Return `table.take(index)`, which neither Apple's GPUs nor `vmap` have."""
    return table.flatten().index_select(0, index.flatten()).view(index.shape)


def runs(marked: Tensor) -> list[list[int]]:
    """Return the start and stop of each unbroken stretch of marks in `(T,)`."""
    return pad(marked.int(), (1, 1)).diff().nonzero().reshape(-1, 2).tolist()


def hold_gaps(signal: Tensor, present: Tensor) -> Tensor:
    """Replace absent samples by the last present one, or at the start by the first."""
    index = last_marked(present)
    index = torch.where(index < 0, present.to(torch.uint8).argmax(-1, keepdim=True), index)
    return signal.gather(-1, index.expand(signal.shape))


def window_sizes(count: int, fps: float, window_s: float, hop_s: float) -> tuple[int, int]:
    """Return a window's length and hop in samples. A short signal is one window."""
    return max(min(round(window_s * fps), count), 1), max(round(hop_s * fps), 1)


def windows(signal: Tensor, fps: float, window_s: float, hop_s: float) -> Tensor:
    """Return a view of the whole windows, `(..., windows, L)`."""
    return signal.unfold(-1, *window_sizes(signal.shape[-1], fps, window_s, hop_s))


def padded_together(batches: Sequence[Tensor]) -> Tensor:
    """Join batches, with zeros after the shorter ones."""
    if len(batches) == 1 or batches[0].ndim == 1:
        return batches[0] if len(batches) == 1 else torch.cat([*batches])
    width = max(each.shape[-1] for each in batches)
    return torch.cat([pad(each, (0, width - each.shape[-1])) for each in batches])


def differences(levels: Tensor, present: Tensor) -> Tensor:
    """Return the change from each sample's predecessor, or 0 if either is absent."""
    return pad(levels.diff() * (present[..., 1:] * present[..., :-1]), (1, 0))


def mean_around(values: Tensor, counted: Tensor, reach: int) -> Tensor:
    """Average the `counted` values within `reach` of each."""
    counted = counted.to(values.dtype)
    return moving_sum(values * counted, reach) / moving_count(counted, reach).clamp(min=1)


def mean_of(values: Tensor, counted: Tensor) -> Tensor:
    """Return the mean of the `counted` values, or 0 if there are none."""
    return (values * counted).sum(-1) / counted.sum(-1).clamp(min=1)


def median_of(values: Tensor, counted: Tensor) -> Tensor:
    """Return the median of the `counted` values, or NaN if there are none."""
    known = values.masked_fill(~counted, math.nan)
    return (nan_median(known, -1) - nan_median(-known, -1)) / 2

"""Small steps on signals of shape `(..., T)`, shared by the public functions."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.precision import TINY, is_apple

FLAT = 1e-14  # a variance below this is rounding error in a trace of about 1


def ramp(count: int, other: Tensor) -> Tensor:
    return torch.arange(count, dtype=other.dtype, device=other.device)


def centered(signal: Tensor) -> Tensor:
    return signal - signal.mean(-1, keepdim=True)


def deviation(signal: Tensor) -> Tensor:
    """Return the standard deviation, `(..., 1)`, with a finite gradient at zero."""
    return (centered(signal).square().mean(-1, keepdim=True) + FLAT).sqrt()


def zscore(signal: Tensor) -> Tensor:
    return centered(signal) / deviation(signal)


def relative(signal: Tensor) -> Tensor:
    """Return the change as a share of the mean. Black gives zeros."""
    return centered(signal) / (signal.mean(-1, keepdim=True).abs() + 1e-6)


def without_line(signal: Tensor) -> Tensor:
    """Subtract the least-squares straight line."""
    signal, time = centered(signal), centered(ramp(signal.shape[-1], signal))
    return signal - time * (signal * time).sum(-1, keepdim=True) / (time.square().sum() + TINY)


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def fast_length(least: int) -> int:
    """Return a length of at least `least` that the FFT is quick at."""
    unit = 2 ** max(math.ceil(math.log2(least)) - 4, 0)
    return next(size * unit for size in (9, 10, 12, 14, 15, 16) if size * unit >= least)


def moving_sum(signal: Tensor, reach: int) -> Tensor:
    """Sum the samples within `reach` of each, counting those beyond the ends as zero."""
    wide = torch.float32 if is_apple(signal) else torch.float64
    total, count = pad(signal, (reach + 1, reach)).cumsum(-1, dtype=wide), signal.shape[-1]
    return (total.narrow(-1, 2 * reach + 1, count) - total.narrow(-1, 0, count)).to(signal.dtype)


def moving_mean(signal: Tensor, reach: int) -> Tensor:
    return moving_sum(signal, reach) / moving_sum(signal.new_ones(signal.shape[-1]), reach)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Return `values[..., index]`, with one index for each leading position."""
    if values.is_complex():  # which Apple's GPUs cannot gather
        return torch.complex(pick(values.real, index), pick(values.imag, index))
    return values.expand(*index.shape, -1).gather(-1, index.unsqueeze(-1)).squeeze(-1)


def sample(signal: Tensor, position: Tensor) -> Tensor:
    """Interpolate at fractional sample numbers `(..., N)` with a Catmull-Rom cubic."""
    last = signal.shape[-1] - 1
    position = position.clamp(0, last).expand(*signal.shape[:-1], -1)
    index = position.detach().long()
    t = (position - index).to(signal.dtype)
    a, b, c, d = (signal.gather(-1, (index + k).clamp(0, last)) for k in (-1, 0, 1, 2))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def vertex(values: Tensor, index: Tensor) -> Tensor:
    """Return the offset, within half a sample, of the parabola's top at each `index`."""
    last = values.shape[-1] - 1
    left, top, right = (values.gather(-1, (index + k).clamp(0, last)) for k in (-1, 0, 1))
    bend = 2 * top - left - right
    usable = (bend > 1e-9) & (index > 0) & (index < last)
    return torch.where(usable, (right - left) / (2 * torch.where(usable, bend, 1)), 0).clamp(
        -0.5, 0.5
    )


def is_peak(values: Tensor) -> Tensor:
    """Mark local maxima. The two ends are never one."""
    inner = values[..., 1:-1]
    found = (inner > values[..., :-2]) & (inner >= values[..., 2:])
    return pad(found, (1, 1))[..., : values.shape[-1]]


def last_marked(marked: Tensor) -> Tensor:
    """Return the index of the latest mark at or before each sample, or -1."""
    index = torch.arange(marked.shape[-1], device=marked.device)
    latest = torch.where(marked, index, -1)
    if not is_apple(marked):
        return latest.cummax(-1).values
    for power in range((len(index) - 1).bit_length()):
        latest = latest.maximum(pad(latest, (2**power, 0), value=-1)[..., : len(index)])
    return latest


def nan_median(values: Tensor, dim: int) -> Tensor:
    """Return the lower median of what is not NaN."""
    if not is_apple(values):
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


def covering(count: int, length: int, hop: int, device: torch.device) -> Tensor:
    """Return sample indices `(windows, length)` that cover a signal to its last sample."""
    starts = torch.arange(0, count - length + hop, hop, device=device).clamp(max=count - length)
    return starts.unsqueeze(-1) + torch.arange(length, device=device)


def overlap_add(pieces: Tensor, index: Tensor, count: int, *, taper: bool = True) -> Tensor:
    """Average `(..., windows, L)` pieces back into a signal, at `covering`'s indices."""
    length = pieces.shape[-1]
    weight = torch.sin(math.pi * (ramp(length, pieces) + 0.5) / length) ** (2 if taper else 0)
    total = pieces.new_zeros(*pieces.shape[:-2], count)
    total = total.index_add(-1, index.flatten(), (pieces * weight).flatten(-2))
    return total / pieces.new_zeros(count).index_add(0, index.flatten(), weight.repeat(len(index)))


def take_windows(cells: Tensor, index: Tensor) -> Tensor:
    """Return `(..., windows, rows, cols, 3, L)`."""
    return cells.index_select(-1, index.flatten()).unflatten(-1, index.shape).movedim(-2, -5)


def steps(levels: Tensor, present: Tensor) -> Tensor:
    """Return the change from each sample's predecessor, or 0 if either is absent."""
    return pad(levels.diff() * (present[..., 1:] * present[..., :-1]), (1, 0))


def mean_around(values: Tensor, counted: Tensor, reach: int) -> Tensor:
    """Average the `counted` values within `reach` of each."""
    counted = counted.to(values.dtype)
    return moving_sum(values * counted, reach) / moving_sum(counted, reach).clamp(min=1)


def median_of(values: Tensor, counted: Tensor) -> Tensor:
    """Return the median of the `counted` values, or NaN if there are none."""
    ordered = torch.where(counted, values, math.inf).sort(-1).values
    count = counted.sum(-1)
    low, high = pick(ordered, (count - 1).clamp(min=0) // 2), pick(ordered, count // 2)
    return torch.where(count > 0, (low + high) / 2, math.nan)

"""`sequences.straight_runs` in Triton. It has run in the interpreter, and never on a GPU."""

import torch
import triton.language as tl
from torch import Tensor

from rppg_torch._kernels.cuda.jit import kernel


@kernel
def runs_kernel(
    signals: tl.tensor, slopes: tl.tensor, ends: tl.tensor, count: tl.int32, change: tl.float32
) -> None:
    at = tl.program_id(0).to(tl.int64) * count
    end, previous = at + count, tl.load(signals + at)
    anchor, slope, steps = previous, 0 * previous, 0 * previous
    at += 1
    while at < end:
        value = tl.load(signals + at)
        longer = (value - anchor) / (steps + 1)
        ended = (steps > 0) & (tl.abs(longer - slope) >= change * tl.abs(slope))
        tl.store(slopes + at, slope)
        tl.store(ends + at, ended)
        anchor = tl.where(ended, previous, anchor)
        slope = tl.where(ended, value - previous, longer)
        steps, previous = tl.where(ended, 0 * steps, steps) + 1, value
        at += 1


def straight_runs(signals: Tensor, change: float) -> tuple[Tensor, Tensor]:
    signals = signals.contiguous()
    slopes, ends = torch.zeros_like(signals), torch.zeros_like(signals, dtype=torch.bool)
    with torch.cuda.device_of(signals):
        runs_kernel[(len(signals),)](signals, slopes, ends, signals.shape[-1], change, num_warps=1)
    return slopes, ends

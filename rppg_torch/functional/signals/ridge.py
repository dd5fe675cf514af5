"""Following a rate through a spectrogram."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.checks import check_shape
from rppg_torch._core.options import STEP_BPM, Frequencies
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import is_peak, pick
from rppg_torch._core.timing import UNPADDED, Timing
from rppg_torch._kernels.dispatch import takes_kernel
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.signals.spectrograms import (
    frequencies,
    refine,
    refine_each,
    strongest_peak,
)

MOST_IN_NUMPY = 32  # items; more are quicker as a batch
LEVEL_EVERY = 16  # windows, after which the totals are brought back near 0, for their precision


def step_costs(freqs: Tensor, hop_s: float, step_bpm: float) -> Tensor:
    """Return the log-probability, up to a constant, of a random walk's steps, `(F, F)`."""
    return -((60 * (freqs.unsqueeze(-1) - freqs)) ** 2) / (2 * step_bpm**2 * hop_s)


def _viterbi_in_numpy(scores: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The same path for one item's scores. On such small arrays NumPy is far the quicker."""
    total, origins, bins = scores[0], [], np.arange(scores.shape[-1])
    for step, score in enumerate(scores[1:], 1):
        candidates = total + costs
        origins.append(candidates.argmax(1))
        total = candidates[bins, origins[-1]] + score
        if step % LEVEL_EVERY == 0:
            total = total - total.max()
    path = [total.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1], np.int64)


def viterbi(scores: Tensor, costs: Tensor) -> Tensor:
    """Return the path with the best sum of `(..., windows, F)` scores and costs."""
    count, bins = scores.shape[-2:]
    if takes_kernel(scores, costs) and math.prod(scores.shape[:-2]) <= MOST_IN_NUMPY:
        items = scores.reshape(-1, count, bins).numpy()
        paths = np.array([_viterbi_in_numpy(item, costs.numpy()) for item in items])
        return torch.from_numpy(paths).view(scores.shape[:-1])
    total, *rest = scores.detach().reshape(-1, count, bins).permute(1, 2, 0).unbind()  # each (F, B)
    costs, origins = costs.detach().unsqueeze(-1), []
    for step, score in enumerate(rest, 1):
        best, origin = (total + costs).max(1)
        total = best + score
        origins.append(origin)
        if step % LEVEL_EVERY == 0:
            total = total - total.amax(0)
    # A link gives a window's rate from a `later` window's. Each round doubles that distance.
    links = torch.stack([*origins, total.argmax(0).expand_as(total)])  # (windows, F, B)
    later = torch.arange(1, count + 1, device=links.device).clamp(max=count - 1)
    for _ in range((count - 1).bit_length()):
        links = links.gather(1, links.index_select(0, later))
        later = later.index_select(0, later)
    return links.select(1, 0).T.reshape(scores.shape[:-1])


def peak_among(power: Tensor, freqs: Tensor, allowed: Tensor, otherwise: Tensor) -> Tensor:
    """Return the frequency of the strongest `allowed` peak, or `otherwise` if there is none."""
    allowed = allowed & is_peak(power)
    index = torch.where(allowed, power, -1).argmax(-1)
    return torch.where(allowed.any(-1), refine(power, freqs, index), otherwise)


def gated_peaks(
    power: Tensor,
    freqs: Tensor,
    limit_bpm: float,
    limit_share: float,
    measured: Tensor | None = None,
    extent: Timing = UNPADDED,
) -> Tensor:
    """Take each window's strongest peak near the last rate, or keep that rate; in bpm.

    `power` is `(..., windows, F)`. Near is within `limit_bpm` plus `limit_share` of the rate.
    Windows that are not `measured` are passed over. `extent` counts each item's frequencies.
    """
    if measured is None:
        measured = torch.ones_like(power[..., 0], dtype=torch.bool)
    bins = torch.arange(power.shape[-1], device=power.device).expand(power.shape)
    refined = refine_each(power, freqs, bins, extent)
    strongest = pick(refined, strongest_peak(power, extent=extent))
    rates = [pick(strongest, measured.to(torch.uint8).argmax(-1)).unsqueeze(-1)]
    # A rate is near a frequency from `lowest` to `highest`.
    lowest = (freqs - limit_bpm / 60) / (1 + limit_share)
    highest = (freqs + limit_bpm / 60) / max(1 - limit_share, TINY)
    peaks = torch.where(is_peak(power, extent) & measured.unsqueeze(-1), power.detach(), -1)
    # The first choice is to keep the last rate, which any peak beats.
    choices = pad(peaks, (1, 0), value=-0.5).unbind(-2)
    lowest, highest = pad(lowest, (1, 0), value=-math.inf), pad(highest, (1, 0), value=math.inf)
    for choice, tops in zip(choices[1:], refined.unbind(-2)[1:]):
        last = rates[-1]
        index = choice.masked_fill(last.clamp(lowest, highest) != last, -1).argmax(-1, keepdim=True)
        rates.append(torch.cat([last, tops], -1).gather(-1, index))
    return 60 * torch.cat(rates, -1)


@operation("F", "windows")
def track_ridge(
    power: Tensor,
    *,
    freqs_hz: Frequencies,
    hop_s: float,
    step_bpm: float = STEP_BPM,
    floor: float = 0.01,
) -> Tensor:
    """Follow the likeliest smooth path through a spectrogram (Viterbi), in beats a minute.

    The path is a hard choice; the gradient comes from refining it between frequencies.

    Args:
        power: ``(..., F, windows)``, from `spectrogram`.
        freqs_hz: ``(F,)``, its frequencies, rising.
        hop_s: The step between its windows.
        step_bpm: The standard deviation of the rate's change in a second.
        floor: This share of each window's peak is added, so that no window forbids a path.

    Returns:
        ``(..., windows)``.

    Example:
        >>> track_ridge(torch.tensor([[1.0], [9.0], [1.0]]), freqs_hz=[1.0, 1.1, 1.2], hop_s=1)
        tensor([66.])
    """
    freqs = frequencies(freqs_hz, power)
    check_shape("power", power, len(freqs), "windows")
    power = power.mT
    scores = hop_s * (power / (power.amax(-1, keepdim=True) + TINY) + floor).log()
    return 60 * refine(power, freqs, viterbi(scores, step_costs(freqs, hop_s, step_bpm)))

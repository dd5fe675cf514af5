"""Following a rate through a spectrogram."""

import torch
from torch import Tensor

from rppg_torch._core.checks import check_shape
from rppg_torch._core.options import STEP_BPM, Frequencies
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import is_peak, pick
from rppg_torch.functional._contract import operation
from rppg_torch.functional._spectral import frequencies, refine, strongest_peak


def step_costs(freqs: Tensor, hop_s: float, step_bpm: float) -> Tensor:
    """Return the log-probability, up to a constant, of a random walk's steps, `(F, F)`."""
    return -((60 * (freqs.unsqueeze(-1) - freqs)) ** 2) / (2 * step_bpm**2 * hop_s)


def viterbi(scores: Tensor, costs: Tensor) -> Tensor:
    """Return the path with the best sum of `(..., windows, F)` scores and costs."""
    scores = scores.detach()
    totals = [scores[..., 0, :]]
    for score in scores.unbind(-2)[1:]:
        best = (totals[-1].unsqueeze(-2) + costs).amax(-1) + score
        totals.append(best - best.amax(-1, keepdim=True))
    path = [totals.pop().argmax(-1)]
    for total in reversed(totals):
        rows = costs.index_select(0, path[-1].flatten()).reshape(total.shape)
        path.append((total + rows).argmax(-1))
    return torch.stack(path[::-1], -1)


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
) -> Tensor:
    """Take each window's strongest peak near the last rate, or keep that rate; in bpm.

    `power` is `(..., windows, F)`. Near is within `limit_bpm` plus `limit_share` of the rate.
    Windows that are not `measured` are passed over.
    """
    strongest = refine(power, freqs, strongest_peak(power))
    if measured is None:
        measured = torch.ones_like(strongest, dtype=torch.bool)
    rates = [pick(strongest, measured.to(torch.uint8).argmax(-1))]
    for spectrum, counted in zip(power.unbind(-2)[1:], measured.unbind(-1)[1:]):
        last = rates[-1].unsqueeze(-1)
        near = (freqs - last).abs() <= limit_bpm / 60 + limit_share * last
        rates.append(peak_among(spectrum, freqs, near & counted.unsqueeze(-1), rates[-1]))
    return 60 * torch.stack(rates, -1)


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

"""The cells that are least like skin: hair, brows, glasses and collar.

They get the same light and the same exposure as the skin, even where the background does not. So a
rhythm that they share is no pulse.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import TINY, exact_product
from rppg_torch._core.series import moving_sum
from rppg_torch.functional.signals.spectrograms import Windowing

MOST_WITNESSES = 24
SHARING_WINDOWS = 10  # They are compared with the skin within this reach.
# A witness shares a rhythm if it has over half of the skin's amplitude, by two standard errors. A
# codec smears less of a pulse onto it, and an edge that moves with each beat has far more.
LEAST_SHARE, MOST_SHARE, ERRORS = 0.5, 1.5, 2.0
NOISE_SAMPLES = 4.5  # Noise that fills the band has one independent value in so many samples.
DOUBTING_WITNESSES = 3  # So many more are taken not to share it, so that a few cannot decide.
LIGHT_SHARE = 0.2  # A rhythm is light if this share of the witnesses has it.


class Sharing(NamedTuple):
    is_sharing: Tensor  # (B, witnesses, windows) bool
    share: Tensor  # (B, windows), of all the witnesses


def witness_levels(greens: Tensor, skin: Tensor, unlike: Tensor, color: Tensor) -> Tensor:
    """Return the relative green of the skin, and then of each witness, `(B, 1 + witnesses, T)`.

    Args:
        greens: `(B, cells, T)`.
        skin: `(B, cells)`, each one's share of the skin.
        unlike: `(B, cells)`, above 0 for those that can be witnesses. The others give zeros.
        color: `(B, cells, 1)`, their means.
    """
    distance, index = unlike.topk(min(MOST_WITNESSES, unlike.shape[-1]))
    relative = greens / color.clamp(min=DARK)
    chosen = relative.gather(1, index.unsqueeze(-1).expand(-1, -1, greens.shape[-1]))
    of_skin = exact_product(skin.unsqueeze(1), relative)
    return torch.cat([of_skin, chosen * (distance > 0).unsqueeze(-1)], 1)


def sharing(signals: Tensor, reference: Tensor, windowing: Windowing) -> Sharing:
    """Say which witnesses share a `(B, 1, T)` rhythm, from band-passed `witness_levels`."""
    signals, reference = signals.detach(), reference.detach()
    products = torch.cat([signals * reference, signals.square(), reference.square()], 1)
    sums = windowing.windows.cut(windowing.frames(products).sum(-1))
    count = signals.shape[1]
    cross, power, reference_power = moving_sum(sums, SHARING_WINDOWS).split([count, count, 1], 1)

    # Each signal's size in step with the reference, and its error, in a unit that they all share.
    size = cross * (reference_power + TINY).rsqrt()
    spanned = moving_sum(windowing.windows.cut(torch.ones_like(sums[:, :1])), SHARING_WINDOWS)
    samples = windowing.length + windowing.hop * (spanned - 1).relu()
    error = ((power - size.square()).relu() * (NOISE_SAMPLES / samples)).sqrt()
    of_skin, size, error = size[:, :1].abs(), size[:, 1:] * size[:, :1].sign(), error[:, 1:]

    is_sharing = (size - ERRORS * error > LEAST_SHARE * of_skin) & (size < MOST_SHARE * of_skin)
    witnesses, sharers = (power[:, 1:] > 0).sum(1), is_sharing.sum(1).to(size.dtype)
    # One alone may be a cell of skin in shadow.
    return Sharing(is_sharing, sharers * (sharers > 1) / (witnesses + DOUBTING_WITNESSES))


def light_on_person(differences: Tensor, filtered: Tensor, windowing: Windowing) -> Tensor:
    """Return the witnesses' differences, `(B, 1, T)`, while they share most of the skin's change.

    The first two are `witness_levels` in those forms.
    """
    is_sharing, share = sharing(filtered, filtered[:, :1], windowing)
    is_lit = share > LIGHT_SHARE
    weights = (is_sharing & is_lit.unsqueeze(1)).sum(-1).to(filtered.dtype)  # (B, witnesses)
    weights = weights / weights.sum(-1, keepdim=True).clamp(min=1)
    gate = windowing.along(is_lit.to(filtered.dtype))
    return (weights.unsqueeze(1) @ differences[:, 1:]) * gate.unsqueeze(1)

"""The cells that are least like skin: hair, brows, glasses and collar.

They get the same light and the same exposure as the skin, even where the background does not. So a
rhythm that they share is no pulse.

Some are skin all the same, such as a chin in shadow. Those count only against a rhythm that lacks
blood's colour.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import TINY, exact_product
from rppg_torch._core.series import moving_count, moving_sum
from rppg_torch.functional.signals.spectrograms import Windowing

MOST_WITNESSES = 24
SHARING_WINDOWS = 10  # They are compared with the skin within this reach.
# A witness shares a rhythm if it has over half of the skin's amplitude, by two standard errors. A
# codec smears less of a pulse onto it, and an edge that moves with each beat has far more.
LEAST_SHARE, MOST_SHARE, ERRORS = 0.5, 1.5, 2.0
NOISE_SAMPLES = 4.5  # Noise that fills the band has one independent value in so many samples.
DOUBTING_WITNESSES = 3  # So many more are taken not to share it, so that a few cannot decide.
LIGHT_SHARE = 0.2  # A rhythm is light if this share of the witnesses has it.
# Light and shade change skin's brightness by up to this, and take no more than this from its
# redness. Both are in log units.
SKIN_SHADE, SKIN_PALLOR = 0.8, 0.15
HAIR_SHARE = 0.3  # of the cells, from the top. There, what has skin's colour may be fair hair.
# White light changes red as much as green. A pulse changes it by less than this share, even where
# the codec has kept only its brightness.
PULSE_RED_SHARE = 0.75


class Witnesses(NamedTuple):
    signals: Tensor  # (B, 2 + witnesses, T): the skin's green and red, then each one's green
    may_be_skin: Tensor  # (B, witnesses, 1 or windows) bool


class Sharing(NamedTuple):
    is_sharing: Tensor  # (B, witnesses, windows) bool
    share: Tensor  # (B, windows), of all the witnesses


def choose_witnesses(cells: Tensor, skin: Tensor, unlike: Tensor, means: Tensor) -> Witnesses:
    """Return their levels, each relative to its own mean.

    Args:
        cells: `(B, cells, 2, T)`, red and green.
        skin: `(B, cells)`, each one's share of the skin.
        unlike: `(B, cells)`, above 0 for those that can be witnesses. The others give zeros.
        means: `(B, cells, 2, 1)`, of the cells.
    """
    distance, index = unlike.topk(min(MOST_WITNESSES, unlike.shape[-1]))
    means, skin, index = means.clamp(min=DARK), skin.unsqueeze(1), index.unsqueeze(-1)
    relative = cells / means
    of_skin = exact_product(skin, relative.flatten(2)).view(len(cells), 2, -1).flip(1)
    chosen = relative[:, :, 1].gather(1, index.expand(-1, -1, cells.shape[-1]))

    logs = means.detach().squeeze(-1).log()
    red, green = (logs - skin.detach() @ logs).gather(1, index.expand(-1, -1, 2)).chunk(2, -1)
    has_skins_color = (green.abs() < SKIN_SHADE) & (red > green - SKIN_PALLOR)
    return Witnesses(
        signals=torch.cat([of_skin, chosen * (distance > 0).unsqueeze(-1)], 1),
        may_be_skin=has_skins_color & (index >= HAIR_SHARE * cells.shape[1]),
    )


def sharing(witnesses: Witnesses, reference: Tensor, windowing: Windowing) -> Sharing:
    """Say which witnesses share a `(B, 1, T)` rhythm, from their band-passed signals."""
    signals, reference = witnesses.signals, reference.detach()
    products = torch.cat([signals * reference, signals.square(), reference.square()], 1)
    sums = windowing.windows.cut(windowing.frames(products).sum(-1))
    count = signals.shape[1]
    cross, power, reference_power = moving_sum(sums, SHARING_WINDOWS).split([count, count, 1], 1)

    # Each signal's size in step with the reference, and its error, in a unit that they all share.
    size = cross * (reference_power + TINY).rsqrt()
    spanned = moving_count(windowing.windows.cut(torch.ones_like(sums[:, :1])), SHARING_WINDOWS)
    samples = windowing.length + windowing.hop * (spanned - 1).relu()
    error = ((power - size.square()).relu() * (NOISE_SAMPLES / samples)).sqrt()
    size = size * size[:, :1].sign()
    of_skin, red, size = size.split([1, 1, count - 2], 1)
    _, red_error, error = error.split([1, 1, count - 2], 1)

    is_sharing = (size - ERRORS * error > LEAST_SHARE * of_skin) & (size < MOST_SHARE * of_skin)
    has_bloods_color = red + ERRORS * red_error < PULSE_RED_SHARE * of_skin
    is_sharing = is_sharing & ~(witnesses.may_be_skin & has_bloods_color)
    present, sharers = (power[:, 2:] > 0).sum(1), is_sharing.sum(1).to(size.dtype)
    # One alone may be skin that does not look like it.
    return Sharing(is_sharing, sharers * (sharers > 1) / (present + DOUBTING_WITNESSES))


def light_on_person(differences: Tensor, filtered: Witnesses, windowing: Windowing) -> Tensor:
    """Return the witnesses' differences, `(B, 1, T)`, while they share most of the skin's change.

    The first two are their signals in those forms.
    """
    is_sharing, share = sharing(filtered, filtered.signals[:, :1], windowing)
    is_lit = share > LIGHT_SHARE
    weights = (is_sharing & is_lit.unsqueeze(1)).sum(-1).to(share.dtype)  # (B, witnesses)
    weights = weights / weights.sum(-1, keepdim=True).clamp(min=1)
    gate = windowing.along(is_lit.to(share.dtype))
    return (weights.unsqueeze(1) @ differences[:, 2:]) * gate.unsqueeze(1)

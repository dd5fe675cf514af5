"""What is known of a region, on the estimator's clock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.pixels import DARK, EMPTY
from rppg_torch._core.precision import TINY, constant, exact_product
from rppg_torch._core.series import differences, hold_gaps, nan_median, padded_together, zscore
from rppg_torch._core.timing import Timing
from rppg_torch._kernels.dispatch import is_free_to_read
from rppg_torch.functional.estimator.clock import Clock, EvenClock
from rppg_torch.functional.estimator.waveform.light import BACKGROUND_GRID, Scene, find_light
from rppg_torch.functional.estimator.waveform.lost_frames import Lost, lost_frames
from rppg_torch.functional.estimator.waveform.skin import find_skin_cells, mean_color
from rppg_torch.functional.signals.filters import detrended

MEAN_BRIGHTNESS = 0.7  # Colours of unknown scale are put here, neither dark nor clipped.
LIGHT_LAG_SAMPLES = 10  # Changes over a third of a second hold more of a flicker than of noise.
DRIFT_HZ = 0.3  # half of the slowest pulse
GREY_LEVEL, GREY_SWING = 0.5, 0.01  # A waveform is drawn as grey skin, with this relative swing.


# The fields that run over samples, and those that do not.
SAMPLED_FIELDS = ("present", "boxes", "light", "stripes")
OTHER_FIELDS = ("skin", "unlike", "coverage", "color", "is_light_known", "rounding")


class Cells(NamedTuple):
    """A batch of regions' cells, frame by frame."""

    values: Tensor  # (B, rows, cols, 3, frames), and finite
    covered: Tensor  # (B, rows, cols, frames) bool: the cell held anything

    @classmethod
    def with_gaps(cls, values: Tensor, covered: Tensor | None = None) -> "Cells":
        """Take values that may be anything where they are not `covered`: by default, not finite."""
        covered = values.sum(-2).isfinite() if covered is None else covered
        return cls(torch.where(covered.unsqueeze(-2), values, 0), covered)

    def held(self) -> Tensor:
        """Return the values, in which each cell keeps its last colour through a gap."""
        if is_free_to_read(self.covered) and self.covered.all():
            return self.values
        return hold_gaps(self.values, self.covered.unsqueeze(-2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Traces:
    """A padded batch of regions."""

    timing: Timing
    present: Tensor  # (B, T) bool, and false in the padding
    # These two have a value for each item, or one for all.
    tops_hz: Sequence[float]  # the highest rate that the frames which were read can show
    video_fps: Sequence[float]  # with the frames that were left out
    # By method, (B, rows, cols, 3, T). `auto`'s give the confidence, and serve any unlisted method.
    cells: dict[str, Tensor]
    boxes: Tensor  # (B, 4, T), which are the face's even if the region is a part of it
    skin: Tensor  # (B, rows * cols), the share of each of `auto`'s cells in the skin's mean
    unlike: Tensor  # (B, rows * cols), as in `Skin`
    coverage: Tensor  # (B, rows, cols), the share of the time in which each of them held anything
    color: Tensor  # (B, 3), the skin's mean
    light: Tensor  # (B, 3, T), its logarithm; zeros where it is not known
    is_light_known: Tensor  # (B,) bool
    stripes: Tensor  # (B, rows + cols, T), as in `Light`
    rounding: Tensor  # (B,), the relative step of traces in whole numbers that seldom change, or 0
    waveform: Tensor | None = None  # (B, T), where the user gave one in place of colours
    with_drift: Tensor | None = None  # (B, T), `waveform` before its drift was taken out

    @property
    def samples(self) -> int:
        return self.present.shape[-1]

    def position(self) -> Tensor:
        """Return the box's centre and width, `(B, 3, T)`, in units of its usual width."""
        x1, y1, x2, y2 = self.boxes.unbind(1)
        width = x2 - x1
        usual_width = nan_median(self.timing.cut(width, math.nan), -1).clamp(min=EMPTY)
        return torch.stack([(x1 + x2) / 2, (y1 + y2) / 2, width], 1) / usual_width.view(-1, 1, 1)

    def moved(self, shifts: Tensor) -> "Traces":
        """Say that what a fixed box holds has made these `(B, 2, T)` shifts, across and down."""
        return replace(self, boxes=self.boxes + shifts.cumsum(-1).repeat(1, 2, 1))

    def _skin_mean(self) -> Tensor:
        mean = exact_product(self.skin.unsqueeze(1), self.cells["auto"].flatten(1, 2).flatten(2))
        return mean.view(self.light.shape)

    def light_on_skin(self) -> Tensor:
        """Return as much of the background's `light` as the skin shows, `(B, 3, T)`.

        A screen or an animation behind the person changes the background alone.
        """
        both = torch.stack([(self._skin_mean().clamp(min=0) + DARK).log(), self.light])

        def earlier(values: Tensor) -> Tensor:
            return pad(values, (LIGHT_LAG_SAMPLES, 0))[..., : self.samples]

        skin, light = (both - earlier(both)) * (self.present & earlier(self.present)).unsqueeze(1)
        gain = (skin * light).sum(-1, keepdim=True) / (light.square().sum(-1, keepdim=True) + TINY)
        return self.light * gain.clamp(0, 1)

    def skin_trace(self) -> Tensor:
        """Return the skin's mean colour, `(B, 3, T)`, less the changes in light."""
        light = self.light_on_skin()
        return self._skin_mean() * (self.timing.mean(light) - light).exp()

    def item(self, row: int) -> "Traces":
        """Return one region of a video, as a batch of one."""
        own = slice(row, row + 1)
        fields = {name: getattr(self, name)[own] for name in (*SAMPLED_FIELDS, *OTHER_FIELDS)}
        return replace(self, cells={name: x[own] for name, x in self.cells.items()}, **fields)

    def part(self, start: int, timing: Timing) -> "Traces":
        """Return the stretch with this `timing` from sample `start` on, with its own skin."""
        signals = {
            name: getattr(self, name).narrow(-1, start, timing.width) for name in SAMPLED_FIELDS
        }
        present = signals["present"] = timing.cut(signals["present"], False)
        cells = self.cells["auto"].narrow(-1, start, timing.width)
        skin, unlike = find_skin_cells(mean_color(cells, present.to(cells.dtype)), self.coverage)
        return replace(
            self, timing=timing, cells={"auto": cells}, skin=skin, unlike=unlike, **signals
        )


def joined(batches: Sequence[Traces], device: torch.device) -> Traces:
    """Make one batch on `device` of several, which must have the same kinds of cells."""

    def of_each(values_of: Callable[[Traces], Sequence[Any]]) -> list[Any]:
        """List a value for each item, also where a batch has one for all of its items."""
        listed = []
        for batch in batches:
            values = [*values_of(batch)]
            listed += values * (len(batch.present) // len(values))
        return listed

    names = [*SAMPLED_FIELDS, *OTHER_FIELDS]
    if batches[0].waveform is not None:
        names += ["waveform", "with_drift"]
    fields = {
        name: padded_together([getattr(each, name) for each in batches]).to(device)
        for name in names
    }
    cells = {
        name: padded_together([each.cells[name] for each in batches]).to(device)
        for name in batches[0].cells
    }
    return Traces(
        timing=Timing(of_each(lambda each: each.timing.clocks)),
        tops_hz=of_each(attrgetter("tops_hz")),
        video_fps=of_each(attrgetter("video_fps")),
        cells=cells,
        **fields,
    )


def find_lost(clock: Clock, cells: Cells, scene: Scene | None) -> Lost:
    whole = scene.background if scene and scene.size else None
    return lost_frames(cells.values, whole, cells.covered.flatten(1, 2).any(1), clock.read)


def gather_traces(
    clock: Clock,
    pooled: dict[str, Cells],
    *,
    boxes: Tensor | None = None,
    scene: Scene | None = None,
    is_face: bool = False,
    lost: Lost | None = None,
) -> Traces:
    """Put a batch of regions on the clock, and find their skin and their light.

    Files, scans and tensors all come this way once their pixels are pooled.

    Args:
        clock: Has a time for each of the frames.
        pooled: By method. The region is in view wherever any of `auto`'s cells is covered.
        boxes: `(B, 4, frames)`. By default the region is a unit square that never moves.
        scene: The whole frame, if it is known.
        is_face: Whether the boxes are faces.
        lost: From `find_lost`, if the caller has asked that already.
    """
    lost = lost or find_lost(clock, pooled["auto"], scene)
    covered = clock.read.cut(pooled["auto"].covered & ~lost.either()[:, None, None], False)
    seen = covered.flatten(1, 2).any(1)
    present = clock.present(seen)
    cells = {name: clock.seen_to_samples(each.held(), seen) for name, each in pooled.items()}
    colors = mean_color(cells["auto"], present.to(cells["auto"].dtype))  # (B, rows, cols, 3)
    zeros = colors.new_zeros(len(seen), 1, clock.samples)
    unit_square = zeros + constant((0, 0, 1, 1), zeros).unsqueeze(-1)
    boxes = unit_square if boxes is None else clock.seen_to_samples(boxes, seen)
    coverage = covered.sum(-1).to(colors.dtype) / seen.sum(-1).clamp(min=1)[:, None, None]
    skin, unlike = find_skin_cells(colors, coverage)
    color = (skin.unsqueeze(1) @ colors.flatten(1, 2)).squeeze(1)
    light, is_light_known = zeros.expand(-1, 3, -1), torch.zeros_like(seen[:, 0])
    stripes = zeros.expand(-1, sum(BACKGROUND_GRID), -1)
    if scene is not None:
        is_lit = ~lost.unlit[:: len(seen) // len(scene.background)]
        scene = scene._replace(background=clock.seen_to_samples(scene.background, is_lit))
        light, is_light_known, stripes = find_light(
            scene, clock.timing, boxes, None if is_face else color
        )
    return Traces(
        timing=clock.timing,
        present=present,
        tops_hz=clock.tops_hz,
        video_fps=clock.shown.values(lambda fps, _: fps),
        cells=cells,
        boxes=boxes,
        skin=skin,
        unlike=unlike,
        coverage=coverage,
        color=color,
        light=light,
        is_light_known=is_light_known,
        stripes=stripes,
        rounding=zeros[:, 0, 0],
    )


def _rounding(values: Tensor, seen: Tensor, read: Timing) -> Tensor:
    """Return the least step of `(B, frames)` values if most of them repeat, and otherwise 0."""
    seen = read.cut(seen, False)
    sizes = differences(values.detach(), seen).abs()
    least = sizes.where(sizes > 0, sizes.amax(-1, keepdim=True)).amin(-1)
    return least * (2 * (sizes > 0).sum(-1) < seen.sum(-1))


def color_traces(clock: Clock, rgb: Tensor, seen: Tensor) -> Traces:
    """Take `(B, 3, frames)` means of the skin, at any scale, as regions of one cell."""
    rgb = torch.where(seen.unsqueeze(1), rgb, 0)
    brightest = rgb.sum(-1).amax(-1) / seen.sum(-1).clamp(min=1)
    cell = (rgb * (MEAN_BRIGHTNESS / (brightest + TINY))[:, None, None])[:, None, None]
    traces = gather_traces(clock, {"auto": Cells(cell, seen[:, None, None])})
    rounding = _rounding(cell[:, 0, 0, 1], seen, clock.read) / (traces.color[:, 1] + DARK)
    return replace(traces, rounding=rounding.detach())


def waveform_traces(clock: Clock, signal: Tensor, seen: Tensor | None = None) -> Traces:
    """Take `(B, frames)` waveforms as grey skin that darkens as they rise."""
    if seen is None:
        seen = torch.ones_like(signal, dtype=torch.bool)
    else:
        signal = clock.bridge(torch.where(seen, signal, 0), seen)
    present = clock.present(seen)
    # A jump across a gap is left out.
    levels = differences(clock.to_samples(signal), present).cumsum(-1)
    waveform = detrended(levels, clock.timing, DRIFT_HZ) * present
    size = waveform.detach().abs().amax(-1, keepdim=True) + TINY
    grey = GREY_LEVEL * torch.exp(-GREY_SWING * zscore(waveform / size, clock.timing))
    cell = grey[:, None, None, None].expand(-1, 1, 1, 3, -1)
    unbroken = Cells(cell, torch.ones_like(present)[:, None, None])
    none = torch.zeros_like(present)
    traces = gather_traces(EvenClock(clock.timing), {"auto": unbroken}, lost=Lost(none, none))
    spread = (clock.timing.mean((waveform.detach() / size).square()).sqrt() * size).squeeze(-1)
    return replace(
        traces,
        present=present,
        tops_hz=clock.tops_hz,
        video_fps=clock.shown.values(lambda fps, _: fps),
        rounding=GREY_SWING * _rounding(signal, seen, clock.read) / (spread + TINY),
        waveform=waveform,
        with_drift=levels * present,
    )

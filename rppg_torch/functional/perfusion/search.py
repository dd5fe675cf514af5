"""Finding skin by its pulse alone, anywhere in the frame.

Overlapping tiles of three sizes are measured as regions. The surest one's pulse is then looked for
in all the smallest tiles, and those that have it are the skin.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, pad

from rppg_torch._core.options import Band
from rppg_torch._core.precision import TINY
from rppg_torch.functional import estimator
from rppg_torch.functional.estimator import BACKGROUND_GRID, Cells, Clock, EvenClock, Scene, Traces
from rppg_torch.functional.estimator.waveform.skin import REDDISH
from rppg_torch.functional.perfusion.carrier import NOISE_SHARE, follow_phase, reference_pulse
from rppg_torch.functional.signals.harmonic_fit import HarmonicFit
from rppg_torch.functional.vitals.shifts import box_shifts

PICTURE_PX = 64  # along the frame's longer side
TILE_SIDES_PX = (32, 16, 8)  # Each tile overlaps its neighbours by half.
TILE_GRID = (4, 4)
TILES_AT_ONCE = 32
MOTION_MARGIN_PX = 4  # Smooth skin shows no motion, so its surroundings are looked at too.
SEEDS = 3  # So many of the surest tiles are grown, and the surest result is kept.
# A place is skin if it has this share of the clearest place's t, or a t that noise never has.
CLARITY_SHARE, AMPLE_CLARITY = 0.5, 4.0
# The best place in a whole frame needs so many times the odds of one that was given. All tissue
# with blood is reddish, so a reddish place competes only with its like: at least this share.
SEARCH_ODDS, LEAST_REDDISH_SHARE = 40.0, 0.1


class FoundSkin(NamedTuple):
    places: Tensor  # (rows, cols) bool, over the whole frame
    confidence: float  # that it has a pulse, `after_search`


class _Judged(NamedTuple):
    confidence: Tensor  # (B,)
    pulse: Tensor  # (B, T), like the next
    reference: Tensor


def search_size(size: tuple[int, int]) -> tuple[int, int]:
    """Return the height and the width to which frames of that size are shrunk for the search."""
    least = min(TILE_SIDES_PX)
    rows, cols = (least * max(round(PICTURE_PX * side / max(size) / least), 1) for side in size)
    return rows, cols


def _is_reddish(colors: Tensor) -> Tensor:
    red, green, _ = colors.clamp(min=TINY).log().unbind(-1)
    return red > green + REDDISH


def search_odds(traces: Traces, scene: Scene) -> Tensor:
    """Return by how much, `(B,)`, being the best of many places flatters each region's odds."""
    share = _is_reddish(scene.background.mean(-1)).float().mean((1, 2))
    return SEARCH_ODDS * share.clamp(min=LEAST_REDDISH_SHARE).where(_is_reddish(traces.color), 1)


def after_search(confidence: Tensor, odds: Tensor) -> Tensor:
    return confidence / (confidence + odds * (1 - confidence))


def _tile_boxes(height: int, width: int) -> list[tuple[int, int, int, int]]:
    """List the tiles row by row, with the smallest last."""
    return [
        (left, top, left + side, top + side)
        for side in TILE_SIDES_PX
        for top in range(0, height - side + 1, side // 2)
        for left in range(0, width - side + 1, side // 2)
    ]


class _Frames:
    """Small frames on the estimator's clock, in which any fixed region can be judged."""

    def __init__(self, pictures: Tensor, clock: Clock, band_bpm: Band) -> None:
        self._clock, self._band_bpm = EvenClock(clock.timing), band_bpm
        self._pictures = clock.to_samples(pictures.movedim(0, -1)[None])[0].movedim(-1, 0)
        self._size = (pictures.shape[2], pictures.shape[3])
        self._greens = self._pictures[:, 1].contiguous()
        self._background = self._cells(self._pictures, BACKGROUND_GRID)
        self.band_hz = (band_bpm[0] / 60, band_bpm[1] / 60)

    @staticmethod
    def _cells(pictures: Tensor, grid: Any) -> Tensor:
        return adaptive_avg_pool2d(pictures, grid).permute(2, 3, 1, 0)

    def _judge(self, cells: Tensor, covered: Tensor, boxes: Tensor) -> _Judged:
        samples = self._clock.samples
        scene = Scene(self._background[None], self._size)
        traces = estimator.gather_traces(
            self._clock,
            {"auto": Cells(cells, covered.unsqueeze(-1).expand(-1, -1, -1, samples))},
            boxes=boxes.unsqueeze(-1).expand(-1, -1, samples),
            scene=scene,
        )
        margins = MOTION_MARGIN_PX * boxes.new_tensor([-1, -1, 1, 1])
        traces = traces.moved(pad(box_shifts(self._greens, boxes + margins), (1, 0)))
        tracked = estimator.track(traces, self._band_bpm)
        reference = reference_pulse(tracked, traces, self.band_hz)
        confidence = after_search(tracked.whole_confidence, search_odds(traces, scene))
        return _Judged(confidence, tracked.pulse, reference)

    def judge_tiles(self, boxes: list[tuple[int, int, int, int]]) -> _Judged:
        parts = [self._pictures[..., y1:y2, x1:x2] for x1, y1, x2, y2 in boxes]
        cells = torch.stack([self._cells(part, TILE_GRID) for part in parts])
        covered = torch.ones_like(cells[..., 0, 0], dtype=torch.bool)
        return self._judge(cells, covered, cells.new_tensor(boxes))

    def judge_places(self, places: Tensor) -> float:
        """Return the confidence of the region that `(rows, cols)` places mark."""
        covered = places.repeat_interleave(2, 0).repeat_interleave(2, 1)
        cells, marked = self._cells(self._pictures, covered.shape), covered.nonzero()
        (top, left), (bottom, right) = marked.amin(0), marked.amax(0) + 1
        box = torch.stack([left, top, right, bottom]) * (self._size[0] / len(covered))
        part = (None, slice(top, bottom), slice(left, right))
        return float(self._judge(cells[part], covered[part], box[None].to(cells)).confidence)


def _grown(pulses: Tensor, reference: Tensor, clock: Clock, band_hz: Band) -> Tensor:
    """Mark the places that have that pulse, from the smallest tiles' `(rows, cols, T)` pulses.

    A place is a quarter of a tile, so there is one more each way.
    """
    carrier = follow_phase(reference[None], clock.timing, band_hz)
    fit = HarmonicFit(carrier, clock.timing, NOISE_SHARE * band_hz[0])
    clarity = fit.phasor(fit.taper_sums(pulses)).clarity()
    clarity = avg_pool2d(clarity[None], 2, 1, padding=1, count_include_pad=False)[0]
    least = (CLARITY_SHARE * clarity.max()).clamp(max=AMPLE_CLARITY)
    return clarity >= least.minimum(clarity.max())


@torch.no_grad()
def find_skin(pictures: Tensor, clock: Clock, band_bpm: Band) -> FoundSkin:
    """Return the place that is most like skin with a pulse, however little that is.

    Args:
        pictures: `(frames, 3, height, width)` in 0-1, of `search_size`.
        clock: Has their times.
        band_bpm: The lowest and the highest rate to look for.
    """
    frames, boxes = _Frames(pictures, clock, band_bpm), _tile_boxes(*pictures.shape[2:])
    batches = [boxes[k : k + TILES_AT_ONCE] for k in range(0, len(boxes), TILES_AT_ONCE)]
    tiles = _Judged(*map(torch.cat, zip(*map(frames.judge_tiles, batches))))

    rows, cols = (2 * side // min(TILE_SIDES_PX) - 1 for side in pictures.shape[2:])
    smallest = tiles.pulse[-rows * cols :].unflatten(0, (rows, cols))
    seeds = tiles.confidence.topk(min(SEEDS, len(boxes))).indices
    grown = [_grown(smallest, tiles.reference[seed], clock, frames.band_hz) for seed in seeds]
    found = [FoundSkin(places.cpu(), frames.judge_places(places)) for places in grown]
    return max(found, key=lambda each: each.confidence)

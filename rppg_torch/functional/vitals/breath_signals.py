"""The signals that breathing moves, each with the other motions that could be mistaken for it.

All are velocities: drift is a random walk, whose steps have a level spectrum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import centered, median_of, moving_mean, steps
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.vitals.body import Body
from rppg_torch.functional.vitals.intervals import INTERVAL_HZ, Intervals

SHIFT_S = 0.5  # to each side: a shift of posture is over in about a second
SHIFT_SPEED = 3.5  # times the usual speed. A breath's own peak is under 2.
LEAK = 0.4  # of a sideways motion, or of one that was taken off, may show as a vertical one
PARALLAX = 1.5  # a body may seem to move this much more than a far wall does, and no more
RIGID_SHARE = 0.1  # of the chest's power is left beside the head's, if they are one stiff thing
STILL_SHARE = 0.1  # of the body's power, in a background that is at rest
MAYER_PER_MIN = 9.0  # slower waves in the intervals come from blood pressure


class Source(NamedTuple):
    velocity: Tensor  # (B, T), rising as air is drawn in
    weight: Tensor  # (B,), from 0 to 1
    nuisances: tuple[Tensor, ...] = ()  # each (B, T), at the size at which it could show in it
    band_per_min: tuple[float, float] = (0.0, torch.inf)
    heart_bpm: Tensor | None = None  # (B, T), if the pulse shows in it too; 0 where unknown
    alone: Tensor | None = None  # (B,), from 0 to 1: it counts without another source's support


def _steady_share(velocity: Tensor, present: Tensor, timing: Timing) -> Tensor:
    """Return a gain that shuts during a shift of posture, a jolt or a key frame's jump."""
    power = moving_mean(velocity.square(), round(SHIFT_S * CLOCK_FPS), timing)
    usual = median_of(power, present).nan_to_num().unsqueeze(-1)
    return present / (1 + (power / (SHIFT_SPEED**2 * usual + 1e-12)).clamp(max=1e3) ** 2)


def steady_source(velocity: Tensor, present: Tensor, timing: Timing, *nuisances: Tensor) -> Source:
    gain = _steady_share(velocity, present, timing)
    return Source(gain * velocity, gain.new_ones(len(gain)), tuple(gain * x for x in nuisances))


def _power(signal: Tensor, timing: Timing) -> Tensor:
    return timing.mean(centered(signal, timing).square()).squeeze(-1) + TINY


def _slope(signal: Tensor, cause: Tensor, timing: Timing) -> Tensor:
    return timing.mean(centered(signal, timing) * cause).squeeze(-1) / _power(cause, timing)


def _moving_part(part: Tensor, camera: Tensor, present: Tensor, timing: Timing) -> Source:
    """Return a part's rise against the background."""
    (sideways, down), camera_down = part.unbind(1), camera.select(1, 1)
    gain = _steady_share(down, present, timing)
    slope = _slope(gain * down, gain * camera_down, timing).relu().clamp(max=100)
    # If the part moves much more, the stillest thing in view is more of the same body.
    shake = (slope / (1 + (slope / PARALLAX) ** 16)).unsqueeze(-1) * camera_down
    # A body that leans to either side sinks, at twice the rate of its sway.
    leaks = (LEAK * sideways, LEAK / 2 * sideways.abs(), LEAK * shake)
    return steady_source(shake - down, present, timing, *leaks)


def _body_sources(body: Body, present: Tensor, timing: Timing, alive: Tensor) -> list[Source]:
    chest = _moving_part(body.chest, body.camera, present, timing)._replace(weight=body.chest_known)
    if body.head is None:
        return [chest]
    # Only a living person before a background at rest may rise and fall in one piece.
    gain = _steady_share(body.head.select(1, 1), present, timing)
    chest_down, head_down, camera_down = (
        gain * part.select(1, 1) for part in (body.chest, body.head, body.camera)
    )
    downs = torch.stack([chest_down, head_down, camera_down, chest_down - head_down], 1)
    of_chest, of_head, of_camera, between = _power(downs, timing).unbind(1)
    unrest = (of_camera / (STILL_SHARE * of_head)).clamp(max=1e3)
    trusted = alive * body.camera_known / (1 + unrest**4)
    left = (between / (RIGID_SHARE * of_chest)).clamp(max=1e3)
    rigid = ((1 - trusted) / (1 + left**4)).unsqueeze(-1)
    chest = chest._replace(nuisances=(*chest.nuisances, rigid * chest.velocity))
    head = _moving_part(body.head, body.camera, present, timing)
    # Above shoulders that are in view and still, a head that bobs is nodding.
    return [chest, head._replace(weight=trusted, alone=1 - body.chest_known)]


def gather_sources(
    traces: Traces, tracked: Tracked, intervals: Intervals, body: Body | None
) -> list[Source]:
    """Return the chest, the head, the skin and the intervals, as far as each is known."""
    present, timing, alive = traces.present, traces.timing, tracked.whole_confidence.square()
    heart_bpm = intervals.bpm * intervals.sure

    def rate_of(levels: Tensor) -> Tensor:
        return CLOCK_FPS * steps(levels, present)

    sources, motions = [], []
    if body is not None:
        chest, *head = _body_sources(body, present, timing, alive)
        sources = [chest, *(each._replace(heart_bpm=heart_bpm) for each in head)]
        motions = list((body.chest if body.head is None else body.head).unbind(1))
    green, light = (traces.skin_trace().select(1, 1) + DARK).log(), traces.light.select(1, 1)
    shading = (*motions, *(each.abs() / 2 for each in motions), rate_of(light))
    skin = steady_source(-rate_of(green), present, timing, *shading)
    # The heart speeds up as air is drawn in. Shading that leaks into the pulse swings it too.
    speeding = -rate_of(intervals.interval_s) * intervals.weight
    beats = steady_source(
        speeding, present, timing, rate_of(intervals.noise_s) * intervals.weight / 4
    )
    return [
        *sources,
        skin._replace(weight=alive, heart_bpm=heart_bpm),
        beats._replace(
            weight=alive,
            band_per_min=(MAYER_PER_MIN, 90 * INTERVAL_HZ),
            alone=torch.zeros_like(alive) if body is not None else None,
        ),
    ]

"""The signals that breathing moves, each with the other motions that could be mistaken for it.

All are velocities: drift is a random walk, whose differences have a level spectrum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import centered, differences, median_of, moving_mean
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.estimator.rate.confidence import MOST_RATIO
from rppg_torch.functional.vitals.body import Body
from rppg_torch.functional.vitals.intervals import INTERVAL_HZ, Intervals

POSTURE_S = 0.5  # A shift of posture is over within this time on either side.
POSTURE_SPEED = 3.5  # It has this many times the usual speed. A breath's own peak has under 2.
VERTICAL_LEAK = 0.4  # This share of a sideways or a subtracted motion may show as a vertical one.
PARALLAX = 1.5  # A body may seem to move this much more than a far wall does, and no more.
RIGID_SHARE = 0.1  # If chest and head are one stiff thing, they differ by this share of its power.
STILL_SHARE = 0.1  # A background that is at rest has at most this share of the body's power.
MAYER_PER_MIN = 9.0  # Slower waves in the beat intervals come from blood pressure.


class BreathSignal(NamedTuple):
    velocity: Tensor  # (B, T), rising as air is drawn in
    weight: Tensor  # (B,), from 0 to 1
    nuisances: tuple[Tensor, ...] = ()  # each (B, T), at the size at which it could show in it
    band_per_min: tuple[float, float] = (0.0, torch.inf)
    heart_bpm: Tensor | None = None  # (B, T), if the pulse shows in it too; 0 where unknown
    # (B,), from 0 to 1: how far it counts if no other signal supports it. None means fully.
    standalone: Tensor | None = None


def _posture_gate(velocity: Tensor, present: Tensor, timing: Timing) -> Tensor:
    """Return a gain that shuts during a shift of posture, a jolt or a key frame's jump."""
    power = moving_mean(velocity.square(), round(POSTURE_S * CLOCK_FPS), timing)
    usual = median_of(power, present).nan_to_num().unsqueeze(-1)
    return present / (1 + (power / (POSTURE_SPEED**2 * usual + 1e-12)).clamp(max=MOST_RATIO) ** 2)


def gated_signal(
    velocity: Tensor, present: Tensor, timing: Timing, *nuisances: Tensor
) -> BreathSignal:
    """Mute a velocity, and its nuisances, wherever it is too fast to be a breath."""
    gate = _posture_gate(velocity, present, timing)
    gated_nuisances = tuple(gate * each for each in nuisances)
    return BreathSignal(gate * velocity, gate.new_ones(len(gate)), gated_nuisances)


def _variance(signal: Tensor, timing: Timing) -> Tensor:
    return timing.mean(centered(signal, timing).square()).squeeze(-1) + TINY


def _regression_slope(signal: Tensor, cause: Tensor, timing: Timing) -> Tensor:
    return timing.mean(centered(signal, timing) * cause).squeeze(-1) / _variance(cause, timing)


def _downward(velocity: Tensor) -> Tensor:
    _, down = velocity.unbind(1)
    return down


def _rise(part: Tensor, camera: Tensor, present: Tensor, timing: Timing) -> BreathSignal:
    """Return how fast a part of the body rises against the background."""
    (sideways, down), camera_down = part.unbind(1), _downward(camera)
    gate = _posture_gate(down, present, timing)
    slope = _regression_slope(gate * down, gate * camera_down, timing).relu().clamp(max=100)
    # If the part moves much more than the background, that is really more of the same body.
    shake = (slope / (1 + (slope / PARALLAX) ** 16)).unsqueeze(-1) * camera_down
    # A body that leans to either side sinks, at twice the rate of its sway.
    sinking = sideways.abs() / 2
    leaks = (VERTICAL_LEAK * each for each in (sideways, sinking, shake))
    return gated_signal(shake - down, present, timing, *leaks)


def _body_signals(body: Body, present: Tensor, timing: Timing, alive: Tensor) -> list[BreathSignal]:
    """Return the chest's rise, and the head's if there is one."""
    chest = _rise(body.chest, body.camera, present, timing)._replace(weight=body.chest_known)
    if body.head is None:
        return [chest]
    gate = _posture_gate(_downward(body.head), present, timing)
    chest_down, head_down, camera_down = (
        gate * _downward(part) for part in (body.chest, body.head, body.camera)
    )

    # Only a living person before a background at rest may rise and fall in one piece. Anything else
    # that does is a picture or a camera that moves, so its own rise counts as a nuisance.
    unrest = _variance(camera_down, timing) / (STILL_SHARE * _variance(head_down, timing))
    trusted = alive * body.camera_known / (1 + unrest.clamp(max=MOST_RATIO) ** 4)
    bending = _variance(chest_down - head_down, timing)
    bending = bending / (RIGID_SHARE * _variance(chest_down, timing))
    rigid = ((1 - trusted) / (1 + bending.clamp(max=MOST_RATIO) ** 4)).unsqueeze(-1)
    chest = chest._replace(nuisances=(*chest.nuisances, rigid * chest.velocity))

    # Above shoulders that are in view and still, a head that bobs is nodding.
    head = _rise(body.head, body.camera, present, timing)
    return [chest, head._replace(weight=trusted, standalone=1 - body.chest_known)]


def gather_breath_signals(
    traces: Traces, tracked: Tracked, intervals: Intervals, body: Body | None
) -> list[BreathSignal]:
    """Return the chest, the head, the skin and the intervals, as far as each is known."""
    present, timing = traces.present, traces.timing
    alive, heart_bpm = tracked.whole_confidence.square(), intervals.bpm * intervals.is_tracked

    def velocity_of(levels: Tensor) -> Tensor:
        return CLOCK_FPS * differences(levels, present)

    signals, motions = [], []
    if body is not None:
        chest, *head = _body_signals(body, present, timing, alive)
        signals = [chest, *(each._replace(heart_bpm=heart_bpm) for each in head)]
        motions = list((body.chest if body.head is None else body.head).unbind(1))

    # The skin's brightness also changes with its motion and with the light.
    _, green, _ = traces.skin_trace().unbind(1)
    _, green_light, _ = traces.light.unbind(1)
    shading = (*motions, *(each.abs() / 2 for each in motions), velocity_of(green_light))
    skin = gated_signal(-velocity_of((green + DARK).log()), present, timing, *shading)

    # The heart speeds up as air is drawn in. Shading that leaks into the pulse swings it too.
    speeding = -velocity_of(intervals.interval_s) * intervals.weight
    phase_noise = velocity_of(intervals.noise_s) * intervals.weight / 4
    beats = gated_signal(speeding, present, timing, phase_noise)
    return [
        *signals,
        skin._replace(weight=alive, heart_bpm=heart_bpm),
        beats._replace(
            weight=alive,
            band_per_min=(MAYER_PER_MIN, 90 * INTERVAL_HZ),
            standalone=torch.zeros_like(alive) if body is not None else None,
        ),
    ]

"""The signals that breathing moves, each with the other motions that could be mistaken for it.

All are velocities: drift is a random walk, whose differences have a level spectrum.
"""

from typing import NamedTuple

from torch import Tensor

from rppg_torch._core.options import RELIABLE_CONFIDENCE
from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import centered, differences, median_of, moving_mean
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator import CLOCK_FPS, Traces, Tracked
from rppg_torch.functional.estimator.rate.confidence import MOST_RATIO
from rppg_torch.functional.estimator.waveform.traces import GREY_SWING
from rppg_torch.functional.vitals.body import Body
from rppg_torch.functional.vitals.intervals import (
    INTERVAL_SHARE,
    TRACKED_CONFIDENCE,
    Intervals,
    over_a_beat,
)

POSTURE_S = 0.5  # A shift of posture is over within this time on either side.
POSTURE_SPEED = 3.5  # It has this many times the usual speed. A breath's own peak has under 2.
VERTICAL_LEAK = 0.4  # This share of a sideways or a subtracted motion may show as a vertical one.
PARALLAX = 1.5  # A body may seem to move this much more than a far wall does, and no more.
RIGID_SHARE = 0.1  # If chest and head are one stiff thing, they differ by this share of its power.
STILL_SHARE = 0.1  # A background that is at rest has at most this share of the body's power.
MAYER_PER_MIN = 9.0  # Slower waves in the pulse may come from blood pressure.
PULSE_MARGIN_PER_MIN = 12.0  # A rate that is this near to the heart's may be the pulse itself.
# One of the pulse's three signals may have this times the SNR of the best other one, and no more.
MOST_LEAD = 4.0


class BreathSignal(NamedTuple):
    velocity: Tensor  # (B, T), rising as air is drawn in
    weight: Tensor  # (B,), from 0 to 1
    nuisances: tuple[Tensor, ...] = ()  # each (B, T), at the size at which it could show in it
    slowest_per_min: float = 0.0
    fastest_per_min: Tensor | None = None  # (B, T), with 0 for no limit
    # If it rides on the pulse, the power of the rate by which its noise rises. It is None for a
    # motion or a brightness, whose noise is level, and which key frames make jump.
    noise_slope: int | None = None
    # It counts up to `lead` times the best of these others, and beyond by its `standalone` share.
    supports: tuple[str, ...] = ()
    lead: float = 1.0
    standalone: Tensor | None = None  # (B,), from 0 to 1. None is 0.
    shown: Tensor | None = None  # (B, T), what the user's waveform takes in place of `velocity`


BreathSignals = dict[str, BreathSignal]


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


def _body_signals(body: Body, present: Tensor, timing: Timing, alive: Tensor) -> BreathSignals:
    """Return the chest's rise, and the head's if there is one."""
    chest = _rise(body.chest, body.camera, present, timing)._replace(weight=body.chest_known)
    if body.head is None:
        return {"chest": chest}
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
    head = head._replace(
        weight=trusted, supports=("chest", "baseline"), standalone=1 - body.chest_known
    )
    return {"chest": chest, "head": head}


def _velocity(levels: Tensor, traces: Traces) -> Tensor:
    return CLOCK_FPS * differences(levels, traces.present)


def _skin_brightness(traces: Traces, body: Body | None) -> BreathSignal:
    """It also changes with the skin's motion and with the light."""
    _, green, _ = traces.skin_trace().unbind(1)
    _, green_light, _ = traces.light.unbind(1)
    motions = () if body is None else (body.chest if body.head is None else body.head).unbind(1)
    shading = (*motions, *(each.abs() / 2 for each in motions), _velocity(green_light, traces))
    darkening = -_velocity((green + DARK).log(), traces)
    return gated_signal(darkening, traces.present, traces.timing, *shading)


def _baseline(
    traces: Traces, intervals: Intervals, body: Body | None, alive: Tensor
) -> BreathSignal:
    """Return the level about which the pulse swings."""
    below_pulse = (intervals.bpm - PULSE_MARGIN_PER_MIN) * traces.present
    if traces.waveform is None or traces.with_drift is None:
        return _skin_brightness(traces, body)._replace(
            weight=alive, fastest_per_min=below_pulse * intervals.is_tracked
        )
    unit = (traces.timing.mean(traces.waveform.square()) + TINY).sqrt() / GREY_SWING
    rising = _velocity(traces.with_drift, traces) / unit
    # Uneven beats have no sure rate, and yet their baseline breathes.
    return gated_signal(rising, traces.present, traces.timing)._replace(
        fastest_per_min=below_pulse,
        noise_slope=2,
        supports=("amplitude", "intervals"),
        lead=MOST_LEAD,
        standalone=alive,
    )


def _beat_signals(
    traces: Traces, intervals: Intervals, alive: Tensor, has_body: bool
) -> BreathSignals:
    """As air is drawn in, the beats come weaker and sooner."""

    def falling(levels: Tensor, other: str) -> BreathSignal:
        return gated_signal(-_velocity(levels, traces), traces.present, traces.timing)._replace(
            weight=alive,
            fastest_per_min=INTERVAL_SHARE * intervals.bpm * traces.present,
            # In a video, one shading that leaks into the pulse swings both.
            supports=("chest", "baseline") if has_body else ("baseline", other),
            lead=1.0 if has_body else MOST_LEAD,
        )

    return {
        "amplitude": falling(intervals.swell, "intervals")._replace(noise_slope=2),
        "intervals": falling(intervals.quick_interval_s, "amplitude")._replace(
            noise_slope=4, slowest_per_min=MAYER_PER_MIN
        ),
    }


def gather_breath_signals(
    traces: Traces, tracked: Tracked, intervals: Intervals, body: Body | None
) -> BreathSignals:
    """Return the pulse's baseline, amplitude and intervals, and any chest and head."""
    beyond_even = tracked.whole_confidence - TRACKED_CONFIDENCE
    alive = (beyond_even / (RELIABLE_CONFIDENCE - TRACKED_CONFIDENCE)).clamp(0, 1)
    signals = {} if body is None else _body_signals(body, traces.present, traces.timing, alive)
    baseline = _baseline(traces, intervals, body, alive)
    # Its mean over each beat has none of the pulse, which a fixed filter would let through.
    change = over_a_beat(baseline.velocity.cumsum(-1), 60 / intervals.bpm, traces.timing)
    shown = change * intervals.bpm / (60 * CLOCK_FPS)
    signals["baseline"] = baseline._replace(shown=traces.timing.cut(shown))
    if "head" in signals:  # It nods with each beat.
        signals["head"] = signals["head"]._replace(fastest_per_min=baseline.fastest_per_min)
    signals.update(_beat_signals(traces, intervals, alive, body is not None))
    return signals

"""How much each rate stands out, in each window, from all that is not a pulse."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import constant
from rppg_torch._core.series import steps
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.clock import CLOCK_FPS, USABLE_SHARE
from rppg_torch.functional.estimator.rate import layout, noise_model
from rppg_torch.functional.estimator.waveform import combining, machine_lines
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.signals.spectrograms import Windowing

# Changes smaller than these are not cancelled: the pulse itself moves the head, and the codec and
# the camera's exposure carry a trace of it into the background.
LIGHT_UNIT = 5e-4  # relative
MOTION_UNIT = 2e-3  # of the box's side
LONE_SHARE = 0.3  # of a given waveform's SNR stands in for the second, which it lacks
# The second waveform distorts a pulse's size, so it is given only where it is clearly the better.
CHOICE_WINDOWS, CHOICE_POWER, CHOICE_LEAD, AMPLE_SNR = 10, 8.0, 0.5, 10.0


class Spectra(NamedTuple):
    pulse: Tensor  # (B, T)
    wave: Tensor  # (B, T), the same, tilted, and turned down where it is disturbed
    steps: Tensor  # (B, T), its changes before any filter, which show what lies outside the band
    measured: Tensor  # (B, windows) bool
    allowed: Tensor  # (B, windows, F) bool, in the user's band and within the frame rate's reach
    power: Tensor  # (B, windows, F)
    snr: Tensor  # (B, windows, F), power over the noise, in the waveform that shows a rate better
    lesser_snr: Tensor  # (B, windows, F), the same in the other. An artefact seldom shows in both.
    artefact_share: Tensor  # (B, windows, F), of the power, that a lamp may have put there
    machine: Tensor  # (B, windows, F), the SNR of what a machine left, removed or discounted
    has_bands: Tensor  # (B, windows) bool: mains light drifts through the picture
    windowing: Windowing


SIGNALS = 3  # the fields of `Spectra` that come first, and run over samples


def _only_color_tells(traces: Traces) -> Tensor:
    """Mark the regions, `(B,)`, with no background, whose colour can tell a lamp from a pulse."""
    least, most = traces.color.amin(-1), traces.color.amax(-1)
    return ~traces.light_known & (most - least > combining.GREY) & (least > 2 * DARK)


def _shares(snr: Tensor, measured: Tensor) -> Tensor:
    """Weigh two waveforms, `(B, 2, 1)`, by the clearest rhythm in their `(B, 2, windows, F)`."""
    counted = measured.unsqueeze(1)
    clearest = layout.lasting(snr, counted, CHOICE_WINDOWS).amax(-1).clamp(max=AMPLE_SNR).log1p()
    level = (clearest * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp(min=1)
    return (CHOICE_POWER * (level - constant([[0], [CHOICE_LEAD]], level))).softmax(1)


class _Waves(NamedTuple):
    """Each is `(B, N, T)`, but the last."""

    pulses: Tensor  # the two waveforms
    steps: Tensor  # as in `Combination`
    # Those waveforms, their machine lines, red and green, the frames' types and the `speeds`.
    steadied: Tensor
    speeds: Tensor  # of the light's three channels and of the motion, as amplitudes at 1 Hz
    has_bands: Tensor  # (B,)


def _waves(traces: Traces, band_hz: Band) -> _Waves:
    """Return two waveforms, less light, motion and machine lines, beside what may be in them."""
    timing, cells, motion = traces.timing, traces.cells["auto"], traces.motion()
    present = traces.present.to(cells.dtype)
    seen = present.unsqueeze(1)
    gain = combining.band_gain(timing, band_hz, seen)
    others = steps(torch.cat([traces.light, motion, traces.coding], 1), seen)
    units = constant([[LIGHT_UNIT]] * 3 + [[MOTION_UNIT]] * 3 + [[1]] * 2, others)
    nuisance, coding = combining.in_band(others / units, seen, gain).split([6, 2], 1)
    combined = combining.combine(cells, present, timing, gain, traces.skin, nuisance)
    steadiness, raw = combined.steadiness * seen, combined.steps * combined.steadiness
    # The light's three channels count once.
    changes = others.narrow(1, 0, 6) * constant([[3**-0.5]] * 3 + [[1]] * 3, others) * steadiness
    suspects = traces.stripes * steadiness, combined.contrasts * steadiness, changes.narrow(1, 3, 3)
    frame_rates = (
        [min(fps, CLOCK_FPS) for fps in traces.video_fps],
        [top_hz / USABLE_SHARE for top_hz in traces.tops_hz],
    )
    lines, has_bands = machine_lines.machine_lines(raw, suspects, timing, frame_rates, band_hz)
    machine = machine_lines.line_part(combined.pulses, timing, lines)
    pulses, speeds = combined.pulses - machine, changes * (CLOCK_FPS / (2 * math.pi))
    waves = torch.cat([pulses, machine, combined.colors.narrow(1, 0, 2), coding], 1)
    return _Waves(
        pulses, raw, torch.cat([waves * combined.steadiness, speeds], 1), speeds, has_bands
    )


def _piece_spectra(traces: Traces, band_bpm: Band) -> Spectra:
    low, high = layout.analysed_band(band_bpm)
    band_hz, windowing = (low / 60, high / 60), layout.tracker_windows(traces.timing)
    waves = _waves(traces, band_hz)
    freqs = layout.rate_grid(band_bpm, waves.pulses)
    measured = layout.presence(traces.present, windowing) >= layout.MIN_PRESENT
    real, imaginary = windowing.spectra(waves.steadied, freqs)  # (B, 14, windows, F)
    powers = (real * real).addcmul(imaginary, imaginary).split([2, 2, 1, 1, 2, 6], 1)
    power, line_power, _, green, of_coding, of_speeds = powers
    in_reach = freqs <= traces.timing.spread(traces.tops_hz, power)
    power = power * in_reach

    usable = in_reach & measured.view(len(measured), 1, -1, 1)
    whole, first = power + line_power, power.select(1, 0)
    if traces.waveform is not None:  # which the user may have filtered
        floor = noise_model.flank_floor(whole.select(1, 0), freqs, measured).unsqueeze(1)
        artefact_share = torch.zeros_like(first)
    else:
        floors = noise_model.noise_floor(torch.cat([whole, green], 1), usable)
        floor, green_floor = floors.split([2, 1], 1)
        products = (torch.mul(*part.narrow(1, 4, 2).chunk(2, 1)) for part in (real, imaginary))
        shared = torch.add(*products)  # of red and green
        flicker = noise_model.white_flicker(shared, green, green_floor, usable).squeeze(1)
        lamp = noise_model.lamp_harmonics(waves.speeds.narrow(1, 0, 3), windowing, freqs, measured)
        flicker = _only_color_tells(traces).view(-1, 1, 1) * flicker
        artefact_share = flicker + lamp / (first + noise_model.NO_POWER)
    codec = noise_model.CODEC_STEP**2 * of_coding.sum(1)
    leaks = codec + noise_model.LEAK**2 * of_speeds.sum(1)
    noise = floor + leaks.unsqueeze(1) + noise_model.line_remains(line_power)
    snr = noise_model.discounted(power / noise, freqs, band_bpm)

    in_band = (freqs > (band_bpm[0] - 0.5) / 60) & (freqs < (band_bpm[1] + 0.5) / 60)
    shares = _shares(snr, measured)
    return Spectra(
        pulse=combining.untilted((waves.pulses * shares).sum(1), traces.timing, band_hz),
        wave=(waves.steadied.narrow(1, 0, 2) * shares).sum(1),
        steps=waves.steps.select(1, 0),
        measured=measured,
        allowed=(in_reach & in_band).expand_as(green).squeeze(1),
        power=(power * shares.unsqueeze(-1)).sum(1),
        snr=snr.amax(1),
        lesser_snr=snr.amin(1) * (1 if traces.waveform is None else LONE_SHARE),
        artefact_share=artefact_share,
        machine=(line_power.select(1, 0) + torch.minimum(codec, first)) / floor.select(1, 0),
        has_bands=waves.has_bands.unsqueeze(-1) & measured,
        windowing=windowing,
    )


def _continued(tail: Tensor, values: Tensor, goes_on: list[bool], timing: Timing) -> Tensor:
    """Put what is left of the last piece in place of this one, for the items that ended in it."""
    if all(goes_on):
        return values
    tail = pad(tail, [0, 0] * (tail.ndim - 2) + [0, values.shape[1] - tail.shape[1]])
    return torch.where(timing.spread(goes_on, values), values, tail)


def rate_spectra(traces: Traces, band_bpm: Band) -> Spectra:
    """Work a piece at a time, with a margin. A piece also takes an end that is just beyond it."""
    margin, hop = round(layout.WINDOW_S * CLOCK_FPS), round(layout.HOP_S * CLOCK_FPS)
    piece, timing = round(combining.PIECE_S * CLOCK_FPS), traces.timing
    starts = range(0, max(timing.width - 2 * margin, 1), piece)
    if len(starts) == 1:
        return _piece_spectra(traces, band_bpm)
    counts, kept = timing.values(lambda _, count: count), list[list[Tensor]]()
    for start in starts:
        first, stop = max(start - margin, 0), min(start + piece + 2 * margin, timing.width)
        goes_on = [start == 0 or count > start + 2 * margin for count in counts]
        stops = [min(count, stop) if on else stop for count, on in zip(counts, goes_on)]
        part = traces.part(first, Timing([(CLOCK_FPS, own - first) for own in stops]))
        fields = _piece_spectra(part, band_bpm)[:-1]
        units = [1] * SIGNALS + [hop] * (len(fields) - SIGNALS)
        found = [values[:, (start - first) // unit :] for values, unit in zip(fields, units)]
        for k, unit in enumerate(units if kept else ()):
            kept[-1][k], tail = kept[-1][k].tensor_split([piece // unit], 1)
            found[k] = _continued(tail, found[k], goes_on, timing)
        kept.append(found)
    joined: list[Any] = [torch.cat(parts, 1) for parts in zip(*kept)]
    return Spectra._make([*joined, layout.tracker_windows(timing)])

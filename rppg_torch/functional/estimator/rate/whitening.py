"""How much each rate stands out, in each window, from all that is not a pulse."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import like
from rppg_torch._core.series import power_of, steps
from rppg_torch.functional.estimator.clock import CLOCK_FPS, USABLE_SHARE
from rppg_torch.functional.estimator.rate import layout, noise_model
from rppg_torch.functional.estimator.waveform import combining, machine_lines
from rppg_torch.functional.estimator.waveform.traces import Traces

# Changes smaller than these are not cancelled: the pulse itself moves the head, and the codec and
# the camera's exposure carry a trace of it into the background.
LIGHT_UNIT = 5e-4  # relative
MOTION_UNIT = 2e-3  # of the box's side
PADDING_S = 5.0  # lengths are rounded up to this, so that more of them can share a batch
GREY = 0.01  # channels that differ by less than this carry no colour


class Spectra(NamedTuple):
    pulse: Tensor  # (B, T)
    wave: Tensor  # (B, T), the same, tilted, and turned down where it is disturbed
    steps: Tensor  # (B, T), its changes before any filter, which show what lies outside the band
    measured: Tensor  # (B, windows) bool
    allowed: Tensor  # (B, windows, F) bool, in the user's band and within the frame rate's reach
    power: Tensor  # (B, windows, F)
    snr: Tensor  # (B, windows, F), power over the noise that is expected there
    artefact: Tensor  # (B, windows, F), what white light or a rhythm's harmonics may put there
    machine: Tensor  # (B, windows, F), the SNR of what a machine left, removed or discounted


SIGNALS = 3  # the fields of `Spectra` that come first, and run over samples


def padded_length(traces: Traces) -> int:
    """Traces that pad to one length share a batch, so a result never depends on its company."""
    samples, unit = traces.samples, round(PADDING_S * CLOCK_FPS)
    return samples if samples < layout.WINDOW_S * CLOCK_FPS else -(-samples // unit) * unit


def _join(signals: list[Tensor], part: slice, device: torch.device) -> Tensor:
    """Cut each batch of signals to `part`, pad those that end sooner, and join them."""
    pieces = (signal[..., part] for signal in signals)
    return torch.cat([pad(x, (0, part.stop - part.start - x.shape[-1])) for x in pieces]).to(device)


def _only_color_tells(traces: Traces) -> Tensor:
    """Mark the regions, `(B,)`, with no background, whose colour can tell a lamp from a pulse."""
    least, most = traces.color.amin(-1), traces.color.amax(-1)
    return ~traces.light_known & (most - least > GREY) & (least > 2 * DARK)


def _speeds(light: Tensor, motion: Tensor, present: Tensor) -> Tensor:
    """Return how fast they change, `(B, 6, T)`, as amplitudes at 1 Hz. The light counts once."""
    levels = torch.cat([light / math.sqrt(3), motion], 1)
    return steps(levels, present) * (CLOCK_FPS / (2 * math.pi))


class _Piece(NamedTuple):
    """A stretch of several `Traces`, joined into one batch."""

    cells: Tensor
    present: Tensor  # (B, T), 0 or 1
    measured: Tensor  # (B, windows) bool
    light: Tensor
    motion: Tensor
    coding: Tensor
    coverage: Tensor
    top_hz: Tensor  # (B,)
    video_fps: Tensor  # (B,)
    by_color: Tensor  # (B,) bool, see `_only_color_tells`


def _piece(group: list[Traces], part: slice, device: torch.device) -> _Piece:
    cells = _join([each.cells["auto"] for each in group], part, device)
    present = _join([each.present for each in group], part, device).to(cells.dtype)
    padding = ~_join([torch.ones_like(each.present) for each in group], part, device)
    owners = [each for each in group for _ in range(len(each.present))]
    return _Piece(
        cells=cells,
        present=present,
        measured=(layout.presence(present) >= layout.MIN_PRESENT) & (layout.presence(padding) == 0),
        light=_join([each.light for each in group], part, device),
        motion=_join([each.motion() for each in group], part, device),
        coding=_join([each.coding for each in group], part, device),
        coverage=torch.cat([each.coverage for each in group]).to(device),
        top_hz=like([each.top_hz for each in owners], cells),
        video_fps=like([min(each.video_fps, CLOCK_FPS) for each in owners], cells),
        by_color=torch.cat([_only_color_tells(each) for each in group]).to(device),
    )


def _piece_spectra(piece: _Piece, band_bpm: Band, is_waveform: bool) -> Spectra:
    measured, seen = piece.measured, piece.present.unsqueeze(1)
    low, high = layout.analysed_band(band_bpm)
    band_hz, freqs = (low / 60, high / 60), layout.rate_grid(band_bpm, seen)

    # One waveform, less light, motion and machine lines.
    nuisance = torch.cat([piece.light / LIGHT_UNIT, piece.motion / MOTION_UNIT], 1)
    nuisance = combining.in_band(nuisance, seen, CLOCK_FPS, band_hz)
    combined = combining.combine(
        piece.cells, piece.present, CLOCK_FPS, nuisance, piece.coverage, band_hz
    )
    steadiness = combined.steadiness.unsqueeze(1)
    raw = torch.stack([combined.steps, combined.jumps], 1) * steadiness
    lines = machine_lines.machine_lines(
        raw.detach(), piece.video_fps, piece.top_hz / USABLE_SHARE, band_hz
    )
    machine = machine_lines.line_part(combined.pulse.unsqueeze(1), lines)
    pulse = combined.pulse.unsqueeze(1) - machine

    waves = torch.cat([pulse, machine, combined.colors[:, :2]], 1) * steadiness
    spectrum, line, red, green = layout.spectra(waves, freqs).unbind(1)  # each (B, windows, F)
    in_reach = freqs <= piece.top_hz[:, None, None]
    power, line_power = power_of(spectrum) * in_reach, power_of(line)

    usable, whole = in_reach & measured.unsqueeze(-1), power + line_power
    if is_waveform:  # which the user may have filtered
        floor = noise_model.flank_floor(whole, freqs, measured)
    else:
        floor = noise_model.noise_floor(whole, usable)
    coding = combining.in_band(piece.coding, seen, CLOCK_FPS, band_hz) * steadiness
    codec = noise_model.codec_rhythm(coding, freqs)
    speeds = _speeds(piece.light, piece.motion, seen) * steadiness
    noise = (
        floor
        + codec
        + noise_model.LINE_LEAK * line_power
        + noise_model.nuisance_leakage(speeds, freqs)
    )

    flicker = piece.by_color[:, None, None] * noise_model.white_flicker(power, red, green, usable)
    in_band = (60 * freqs > band_bpm[0] - 0.5) & (60 * freqs < band_bpm[1] + 0.5)
    return Spectra(
        pulse=combining.untilted(pulse[:, 0], CLOCK_FPS, band_hz),
        wave=waves[:, 0],
        steps=raw[:, 0],
        measured=measured,
        allowed=(in_reach & in_band).expand_as(power),
        power=power,
        snr=power / noise,
        artefact=noise_model.harmonic_leakage(speeds, freqs, measured) + flicker,
        machine=(line_power + torch.minimum(codec, power)) / floor,
    )


def rate_spectra(group: list[Traces], band_bpm: Band, device: torch.device) -> Spectra:
    """Return the spectra of traces of one kind and one `padded_length`, a piece at a time."""
    window, hop = round(layout.WINDOW_S * CLOCK_FPS), round(layout.HOP_S * CLOCK_FPS)
    piece, margin = round(combining.PIECE_S * CLOCK_FPS), window
    count = padded_length(group[0])
    pieces = []
    for start in range(0, count, piece):
        lead, stop = min(start, margin), min(start + piece + window + margin, count)
        joined = _piece(group, slice(start - lead, stop), device)
        found = _piece_spectra(joined, band_bpm, group[0].waveform is not None)
        end = lead + piece if stop < count else count
        kept = slice(lead // hop, end // hop)
        signals = [values[:, lead:end] for values in found[:SIGNALS]]
        pieces.append((*signals, *(values[:, kept] for values in found[SIGNALS:])))
        if stop == count:
            break
    return Spectra(*(torch.cat(parts, 1) for parts in zip(*pieces)))

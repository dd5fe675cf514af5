"""How much each rate stands out, in each window, from all that is not a pulse."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import constant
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
    return ~traces.light_known & (most - least > combining.GREY) & (least > 2 * DARK)


class _Piece(NamedTuple):
    """A stretch of several `Traces`, joined into one batch."""

    cells: Tensor
    present: Tensor  # (B, T), 0 or 1
    measured: Tensor  # (B, windows) bool
    light: Tensor
    stripes: Tensor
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

    def of_each(values: list[float]) -> Tensor:
        return torch.cat([cells.new_full((len(x.present),), own) for x, own in zip(group, values)])

    return _Piece(
        cells=cells,
        present=present,
        measured=(layout.presence(present) >= layout.MIN_PRESENT) & (layout.presence(padding) == 0),
        light=_join([each.light for each in group], part, device),
        stripes=_join([each.stripes for each in group], part, device),
        motion=_join([each.motion() for each in group], part, device),
        coding=_join([each.coding for each in group], part, device),
        coverage=torch.cat([each.coverage for each in group]).to(device),
        top_hz=of_each([each.top_hz for each in group]),
        video_fps=of_each([min(each.video_fps, CLOCK_FPS) for each in group]),
        by_color=torch.cat([_only_color_tells(each) for each in group]).to(device),
    )


def _shares(snr: Tensor, measured: Tensor) -> Tensor:
    """Weigh two waveforms, `(B, 2, 1)`, by the clearest rhythm in their `(B, 2, windows, F)`."""
    counted = measured.unsqueeze(1)
    clearest = layout.lasting(snr, counted, CHOICE_WINDOWS).amax(-1).clamp(max=AMPLE_SNR).log1p()
    level = (clearest * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp(min=1)
    return (CHOICE_POWER * (level - constant([[0], [CHOICE_LEAD]], level))).softmax(1)


def _piece_spectra(piece: _Piece, band_bpm: Band, is_waveform: bool) -> Spectra:
    measured, seen = piece.measured, piece.present.unsqueeze(1)
    low, high = layout.analysed_band(band_bpm)
    band_hz, freqs = (low / 60, high / 60), layout.rate_grid(band_bpm, seen)

    # Two waveforms, less light, motion and machine lines.
    others = torch.cat([piece.light / LIGHT_UNIT, piece.motion / MOTION_UNIT, piece.coding], 1)
    nuisance, coding = combining.in_band(others, seen, CLOCK_FPS, band_hz).split([6, 2], 1)
    combined = combining.combine(
        piece.cells, piece.present, CLOCK_FPS, nuisance, piece.coverage, band_hz
    )
    steadiness = combined.steadiness.unsqueeze(1)
    raw = torch.stack([combined.steps, combined.jumps], 1) * steadiness
    # The light's three channels count once.
    changes = steps(torch.cat([piece.light / math.sqrt(3), piece.motion], 1), seen) * steadiness
    suspects = (piece.stripes * seen * steadiness, combined.contrasts * steadiness, changes[:, 3:])
    lines, has_bands = machine_lines.machine_lines(
        raw, suspects, piece.video_fps, piece.top_hz / USABLE_SHARE, band_hz
    )
    pulses = torch.stack([combined.pulse, combined.chromatic], 1)
    machine = machine_lines.line_part(pulses, lines)
    pulses = pulses - machine

    speeds = changes * (CLOCK_FPS / (2 * math.pi))  # as amplitudes at 1 Hz
    waves = torch.cat([pulses, machine, combined.colors[:, :2], coding], 1) * steadiness
    spectra = layout.spectra(torch.cat([waves, speeds], 1), freqs)  # (B, 14, windows, F)
    power, line_power, _, of_coding, of_speeds = power_of(spectra).split([2, 2, 2, 2, 6], 1)
    in_reach = freqs <= piece.top_hz[:, None, None]
    power = power * in_reach.unsqueeze(1)

    usable, whole = in_reach & measured.unsqueeze(-1), power + line_power
    if is_waveform:  # which the user may have filtered
        floor = noise_model.flank_floor(whole[:, 0], freqs, measured).unsqueeze(1)
    else:
        floor = noise_model.noise_floor(whole, usable.unsqueeze(1))
    codec = noise_model.CODEC_STEP**2 * of_coding.sum(1)
    leaks = codec + noise_model.LEAK**2 * of_speeds.sum(1)
    noise = floor + leaks.unsqueeze(1) + noise_model.line_remains(line_power)
    snr = noise_model.discounted(power / noise, freqs, band_bpm)

    red, green = spectra[:, 4:6].unbind(1)
    flicker = piece.by_color[:, None, None] * noise_model.white_flicker(red, green, usable)
    lamp = noise_model.lamp_harmonics(speeds[:, :3], freqs, measured)
    in_band = (60 * freqs > band_bpm[0] - 0.5) & (60 * freqs < band_bpm[1] + 0.5)
    shares = _shares(snr, measured)
    return Spectra(
        pulse=combining.untilted((pulses * shares).sum(1), CLOCK_FPS, band_hz),
        wave=(waves[:, :2] * shares).sum(1),
        steps=raw[:, 0],
        measured=measured,
        allowed=(in_reach & in_band).expand_as(codec),
        power=(power * shares.unsqueeze(-1)).sum(1),
        snr=snr.amax(1),
        lesser_snr=snr.amin(1) * (LONE_SHARE if is_waveform else 1),
        artefact_share=flicker + lamp / (power[:, 0] + noise_model.NO_POWER),
        machine=(line_power[:, 0] + torch.minimum(codec, power[:, 0])) / floor[:, 0],
        has_bands=has_bands.unsqueeze(-1) & measured,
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

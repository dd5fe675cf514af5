"""How much each rate stands out, in each window, from all that is not a pulse."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.pixels import DARK
from rppg_torch._core.precision import like
from rppg_torch._core.series import power_of, steps
from rppg_torch.functional.estimator import _cells, _grid, _noise
from rppg_torch.functional.estimator._clock import CLOCK_FPS
from rppg_torch.functional.estimator._traces import Traces

# Changes smaller than these are not cancelled: the pulse itself moves the head, and the codec and
# the camera's exposure carry a trace of it into the background.
LIGHT_UNIT = 5e-4  # relative
MOTION_UNIT = 4e-3  # of the box's side
PADDING_S = 5.0  # lengths are rounded up to this, so that more of them can share a batch
GREY = 0.01  # channels that differ by less than this carry no colour


class Spectra(NamedTuple):
    pulse: Tensor  # (B, T)
    measured: Tensor  # (B, windows) bool
    power: Tensor  # (B, windows, F)
    snr: Tensor  # (B, windows, F), power over the noise that is expected there
    artefact: Tensor  # (B, windows, F), what white light or a rhythm's harmonics may put there


def padded_length(traces: Traces) -> int:
    """Traces that pad to one length share a batch, so a result never depends on its company."""
    samples, unit = traces.samples, round(PADDING_S * CLOCK_FPS)
    return samples if samples < _grid.WINDOW_S * CLOCK_FPS else -(-samples // unit) * unit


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


def _piece_spectra(group: list[Traces], part: slice, device: torch.device) -> Spectra:
    cells = _join([each.cells["auto"] for each in group], part, device)
    present = _join([each.present for each in group], part, device).to(cells.dtype)
    unpadded = _join([torch.ones_like(each.present) for each in group], part, device)
    light = _join([each.light for each in group], part, device)
    motion = _join([each.motion() for each in group], part, device)
    coding = _join([each.coding for each in group], part, device)
    top_hz = like([each.top_hz for each in group for _ in range(len(each.present))], cells)
    coverage = torch.cat([each.coverage for each in group]).to(device)
    by_color = torch.cat([_only_color_tells(each) for each in group]).to(device)

    seen = present.unsqueeze(1)
    nuisance = torch.cat([light / LIGHT_UNIT, motion / MOTION_UNIT], 1)
    nuisance = _cells.in_band(nuisance, seen, CLOCK_FPS)
    combined = _cells.combine(cells, present, CLOCK_FPS, nuisance, coverage)
    freqs, steadiness = _grid.rate_grid(cells), combined.steadiness.unsqueeze(1)
    waves = torch.cat([combined.pulse.unsqueeze(1), combined.colors[:, :2]], 1) * steadiness
    pulse, red, green = _grid.spectra(waves, freqs).unbind(1)  # each (B, windows, F)
    in_reach = freqs <= top_hz[:, None, None]
    power = power_of(pulse) * in_reach
    measured = _grid.presence(present) >= _grid.MIN_PRESENT
    measured = measured & (_grid.presence(~unpadded) == 0)

    if cells.shape[1:3] == _cells.GRID:
        shape = _noise.shape_from_cells(combined.residuals * steadiness, freqs)
    else:
        shape = _noise.shape_from_flanks(power, measured)
    speeds = _speeds(light, motion, seen) * steadiness
    noise = (
        _noise.noise_floor(power, shape, in_reach & measured.unsqueeze(-1))
        + _noise.codec_rhythm(_cells.in_band(coding, seen, CLOCK_FPS) * steadiness, freqs)
        + _noise.nuisance_leakage(speeds, freqs)
    )
    flicker = by_color[:, None, None] * _noise.white_flicker(power, red, green)
    artefact = _noise.harmonic_leakage(speeds, freqs, measured) + flicker
    return Spectra(
        _cells.untilted(combined.pulse, CLOCK_FPS), measured, power, power / noise, artefact
    )


def rate_spectra(group: list[Traces], device: torch.device) -> Spectra:
    """Return the spectra of traces that have the same `padded_length`, a piece at a time."""
    window, hop = round(_grid.WINDOW_S * CLOCK_FPS), round(_grid.HOP_S * CLOCK_FPS)
    piece, margin = round(_cells.PIECE_S * CLOCK_FPS), window
    count = padded_length(group[0])
    pieces = []
    for start in range(0, count, piece):
        lead, stop = min(start, margin), min(start + piece + window + margin, count)
        found = _piece_spectra(group, slice(start - lead, stop), device)
        end = lead + piece if stop < count else count
        kept = slice(lead // hop, end // hop)
        pieces.append((found.pulse[:, lead:end], *(values[:, kept] for values in found[1:])))
        if stop == count:
            break
    return Spectra(*(torch.cat(parts, 1) for parts in zip(*pieces)))

"""How much each rate stands out, in each window, from all that is not a pulse."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rppg_torch.functional import _auto
from rppg_torch.functional._contract import PULSE_BAND_HZ
from rppg_torch.functional._series import moving_mean, moving_sum, power_of, ramp, windows
from rppg_torch.functional._spectral import spectrogram, stft
from rppg_torch.pipeline.clock import CLOCK_FPS
from rppg_torch.pipeline.scanning import Scan

WINDOW_S, HOP_S = 10.0, 1.0  # confidence is calibrated at these, whatever the user's windows
MIN_PRESENT = 0.5  # of a window, for it to be measured
# Changes smaller than these are not cancelled: the pulse itself moves the head, and the codec and
# the camera's exposure carry a trace of it into the background.
LIGHT_UNIT = 5e-4  # relative
MOTION_UNIT = 4e-3  # of the box's side
LEAK = 0.02  # of a lamp or a movement survives cancelling
ECHO = 0.05  # of it can come back at its harmonics, since a codec lags behind a change
HARMONICS = (2, 3, 4, 5)
STEADY_WINDOWS = 31  # a rhythm that lasts through these is steady
CODEC_STEP = 1e-3  # relative: frames of different types differ by a fraction of a level
# With no background, only colour tells a lamp from a pulse. White light changes red as much as
# green; a pulse less, even where the codec has kept only its brightness.
RED_SHARE, RED_SHARE_SPREAD = 0.75, 0.15
QUANTISATION = 2e-10  # the least noise power; a picture that is stiller than this is frozen
SHAPE = 0.5  # the noise floor follows the root of the cells' disagreement, which holds some pulse
SHAPE_REACH_BPM, LEVEL_REACH_WINDOWS = 20, 2
PADDING_S = 5.0
GREY = 0.01  # channels that differ by less than this carry no colour


class Evidence(NamedTuple):
    pulse: Tensor  # (B, T)
    measured: Tensor  # (B, windows) bool
    power: Tensor  # (B, windows, F)
    snr: Tensor  # (B, windows, F), power over the noise that is expected there
    echo: Tensor  # (B, windows, F), what white light or a rhythm's harmonics may put there


def padded_length(scan: Scan) -> int:
    """Scans that pad to one length share a batch, so a result never depends on its company."""
    samples, unit = scan.clock.samples, round(PADDING_S * CLOCK_FPS)
    return samples if samples < WINDOW_S * CLOCK_FPS else -(-samples // unit) * unit


def rate_grid(other: Tensor) -> Tensor:
    """Return the pulse band's frequencies, 1 bpm apart."""
    low, high = (round(60 * edge) for edge in PULSE_BAND_HZ)
    return (low + ramp(high - low + 1, other)) / 60


def presence(present: Tensor, window_s: float, hop_s: float) -> Tensor:
    return windows(present.float(), CLOCK_FPS, window_s, hop_s).mean(-1)


def _stack(signals: list[Tensor], part: slice, device: torch.device) -> Tensor:
    """Cut each signal to `part`, and pad those that end sooner."""
    pieces = (signal[..., part].float() for signal in signals)
    return torch.stack([pad(x, (0, part.stop - part.start - x.shape[-1])) for x in pieces]).to(
        device
    )


def _motion(scan: Scan) -> Tensor:
    x1, y1, x2, y2 = scan.boxes
    side = (x2 - x1).median()
    return torch.stack([(x1 + x2) / 2, (y1 + y2) / 2, x2 - x1]) / side


def _needs_color(scan: Scan) -> bool:
    colored = scan.color.max() - scan.color.min() > GREY and scan.color.min() > 2 * _auto.DARK
    return scan.light is None and bool(colored)


def _floor(power: Tensor, incoherent: Tensor, usable: Tensor) -> Tensor:
    """Return the noise: its shape from the cells' disagreement, its level from the median."""
    shape = (SHAPE * moving_mean((incoherent + 1e-20).log(), SHAPE_REACH_BPM)).exp()
    level = torch.where(usable, power / shape, torch.nan).nanmedian(-1).values.nan_to_num()
    level = mean_around(level, usable.any(-1), LEVEL_REACH_WINDOWS) / math.log(2)  # median to mean
    return shape * level.unsqueeze(-1) + QUANTISATION


def mean_around(values: Tensor, counted: Tensor, reach: int) -> Tensor:
    return moving_sum(values * counted, reach) / moving_sum(counted.float(), reach).clamp(min=1)


def _steadily(power: Tensor, measured: Tensor) -> Tensor:
    """Give each of `(B, windows, F)` windows the least of its neighbours' power."""
    power = torch.where(measured.unsqueeze(-1), power, 1).mT
    return -max_pool1d(-power, STEADY_WINDOWS, 1, STEADY_WINDOWS // 2).mT


def _rivals(scan: Scan) -> Tensor:
    """Return `(8, T)`: three signals of light, three of motion and two of the codec's rhythm."""
    light = torch.zeros(3, scan.clock.samples) if scan.light is None else scan.light
    return torch.cat([light, _motion(scan), scan.coding])


def _weigh_piece(scans: list[Scan], part: slice, device: torch.device) -> Evidence:
    cells = _stack([scan.traces["auto"] for scan in scans], part, device)
    present = _stack([scan.present for scan in scans], part, device)
    rivals, seen = _stack([_rivals(scan) for scan in scans], part, device), present.unsqueeze(1)
    light, motion, coding = _auto.in_band(rivals, seen, CLOCK_FPS).split([3, 3, 2], 1)
    nuisance = torch.cat([light / LIGHT_UNIT, motion / MOTION_UNIT], 1)
    blend = _auto.blend(cells, present, CLOCK_FPS, nuisance)
    freqs, steadiness = rate_grid(cells), blend.steadiness.unsqueeze(1)
    windowing: dict[str, Any] = {"fps": CLOCK_FPS, "window_s": WINDOW_S, "hop_s": HOP_S}

    def powers(signals: Tensor, freqs_hz: Tensor = freqs) -> Tensor:
        return spectrogram(signals * steadiness, freqs_hz=freqs_hz, **windowing).mT.sum(1)

    def each(values: list[Any]) -> Tensor:
        return cells.new_tensor(values)[:, None, None]

    waves = torch.cat([blend.pulse.unsqueeze(1), blend.colors[:, :2]], 1) * steadiness
    pulse, red, green = stft(waves, freqs_hz=freqs, **windowing).mT.unbind(1)
    in_reach = freqs <= each([scan.top_hz for scan in scans])
    power = power_of(pulse) * in_reach
    unpadded = ramp(cells.shape[-1], cells) < each([s.clock.samples - part.start for s in scans])
    measured = presence(present, WINDOW_S, HOP_S) >= MIN_PRESENT
    measured &= presence(unpadded[:, 0], WINDOW_S, HOP_S) > 1 - 1e-5

    # Neighbouring cells share a macroblock's errors, so they are taken four at a time.
    groups = blend.residuals.unflatten(1, (-1, 2, _auto.GRID[1] // 2, 2)).sum((2, 4)).flatten(1, 2)
    noise = _floor(power, powers(groups), in_reach & measured.unsqueeze(-1))
    speeds = _auto.steps(rivals[:, :6], seen) * (CLOCK_FPS / (2 * math.pi))  # as amplitudes at 1 Hz
    speeds[:, :3] /= math.sqrt(3)
    noise += CODEC_STEP**2 * powers(coding) + LEAK**2 * powers(speeds)

    overtones = powers(speeds, torch.cat([freqs / harmonic for harmonic in HARMONICS]))
    echo = ECHO**2 * _steadily(overtones.unflatten(-1, (len(HARMONICS), -1)).sum(-2), measured)
    whiteness = ((red * green.conj()).real / (power_of(green) + 1e-20) - RED_SHARE).relu()
    echo += (
        each([_needs_color(scan) for scan in scans]) * (whiteness / RED_SHARE_SPREAD) ** 2 * power
    )
    return Evidence(_auto.untilted(blend.pulse, CLOCK_FPS), measured, power, power / noise, echo)


def weigh(scans: list[Scan], device: torch.device) -> Evidence:
    """Weigh scans that have the same `padded_length`."""
    window, hop = round(WINDOW_S * CLOCK_FPS), round(HOP_S * CLOCK_FPS)
    piece, margin = round(_auto.PIECE_S * CLOCK_FPS), window
    count = padded_length(scans[0])
    pieces = []
    for start in range(0, count, piece):
        lead, stop = min(start, margin), min(start + piece + window + margin, count)
        found = _weigh_piece(scans, slice(start - lead, stop), device)
        end = lead + piece if stop < count else count
        kept = slice(lead // hop, end // hop)
        pieces.append((found.pulse[:, lead:end], *(values[:, kept] for values in found[1:])))
        if stop == count:
            break
    return Evidence(*(torch.cat(parts, 1) for parts in zip(*pieces)))

"""The named methods. Adding one to `METHODS` is all that the command and the Modules need."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import (
    MAP_BAND_HZ,
    PULSE_BAND_BPM,
    PULSE_BAND_HZ,
    Band,
    Selector,
    Taper,
    Width,
)
from rppg_torch._core.pieces import Pieces, take_windows
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import (
    centered,
    is_peak,
    nested_length,
    pick,
    relative,
    window_sizes,
    zscore,
)
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.waveform import combining, filtering
from rppg_torch.functional.pixels import WHOLE, Crop
from rppg_torch.functional.signals.adaptive_filter import analytic_pulse
from rppg_torch.functional.signals.filters import band_passed, detrended
from rppg_torch.functional.signals.spectrograms import Windowing
from rppg_torch.functional.sources.projections import (
    chrom_pulse,
    lgi_pulse,
    omit_pulse,
    pbv_pulse,
    pos_pulse,
)
from rppg_torch.functional.sources.selection import blended
from rppg_torch.functional.sources.separation import fastica_sources, jade_sources, pca

HEAD: Crop = (0.0, -0.125, 1.0, 1.125)  # with the whole forehead and the chin
CENTER: Crop = (0.2, 0.0, 0.8, 1.0)  # Poh 2010
FOREHEAD: Crop = (0.25, 0.04, 0.75, 0.22)
# The person's own left is on the picture's right, unless the picture is mirrored.
FACE_PARTS: dict[str, Crop] = {
    "forehead": FOREHEAD,
    "left_cheek": (0.62, 0.5, 0.82, 0.7),
    "right_cheek": (0.18, 0.5, 0.38, 0.7),
}
POH_SWEEPS = 5  # of JADE; three real channels have settled by then in 99% of windows
WEDEKIND_DRIFT_HZ = 0.5  # the lower edge of that paper's narrow band
VOTE_SIGMA_HZ = 3 / 60  # votes this close count together


def _rgb(cells: Tensor) -> Tensor:
    return cells.mean((-4, -3))


def _greens(cells: Tensor) -> Tensor:
    return cells[..., 1, :].flatten(-3, -2)


def _auto_pulse(cells: Tensor, timing: Timing) -> Tensor:
    def sizes(fps: float, count: int) -> "tuple[int, int]":
        length = min(round(combining.PIECE_S * fps), count)
        return length, max(length * 3 // 4, 1)

    pieces = Pieces(timing, sizes, cells)
    parts = take_windows(cells, pieces.index)
    within, parts = pieces.timing.flat(parts.shape[1]), parts.flatten(0, 1)
    present = within.cut(torch.ones_like(parts[:, 0, 0, :1]))
    gain = filtering.band_gain(within, PULSE_BAND_HZ, present)
    pulses = combining.combine(parts, present, within, gain).pulse
    pulse = pieces.joined(pulses.unflatten(0, (cells.shape[0], -1)))
    return filtering.de_emphasised(pulse, timing, PULSE_BAND_HZ)


def _green(cells: Tensor, timing: Timing) -> Tensor:
    return -relative(_rgb(cells)[..., 1, :], timing)


def _pos(cells: Tensor, timing: Timing, *, projection: Tensor | None = None) -> Tensor:
    return pos_pulse(_rgb(cells), timing, projection)


def _of_rgb(pulse: Callable[[Tensor, Timing], Tensor]) -> Callable[[Tensor, Timing], Tensor]:
    return lambda cells, timing: pulse(_rgb(cells), timing)


def _best_source(sources: Tensor, green: Tensor, timing: Timing, *selection: Any) -> Tensor:
    """Choose a source. Skin darkens as blood arrives, which fixes the sign in every window."""
    agreement = (sources * band_passed(green, timing).unsqueeze(-2)).sum(-1, keepdim=True)
    signed = torch.where(agreement > 0, -sources, sources)
    return zscore(blended(signed, timing, *selection), timing)


def _poh(
    cells: Tensor, timing: Timing, *, by: Selector = "fusion", softness: float = 0.0
) -> Tensor:
    traces = zscore(_rgb(cells), timing)
    sources = jade_sources(traces, timing, POH_SWEEPS).sources
    return _best_source(sources, traces[..., 1, :], timing, by, softness)


def _pca(
    cells: Tensor, timing: Timing, *, by: Selector = "fusion", softness: float = 0.0
) -> Tensor:
    traces = band_passed(relative(_rgb(cells), timing), timing)
    sources = pca(centered(traces, timing)).sources
    return _best_source(sources, traces[..., 1, :], timing, by, softness)


def _wedekind(
    cells: Tensor,
    timing: Timing,
    *,
    separation: str = "ica",
    by: Selector = "fusion",
    band: Width = "narrow",
    softness: float = 0.0,
) -> Tensor:
    check_choice("separation", separation, ("ica", "pca"))
    # Drift and sway would fill the three components, and leave the pulse spread over them all.
    traces = zscore(detrended(_greens(cells), timing, WEDEKIND_DRIFT_HZ), timing)
    sources = (fastica_sources(traces, timing) if separation == "ica" else pca(traces)).sources
    return _best_source(sources, traces.mean(-2), timing, by, softness, band)


def _bousefsaf(cells: Tensor, timing: Timing, *, limit: float = 0.4) -> Tensor:
    u = _rgb(cells)[..., 1, :]
    return timing.cut(analytic_pulse(u, timing, PULSE_BAND_HZ, limit, nested_length).real)


def _votes(cells: Tensor, windowing: Windowing, freqs: Tensor, band_hz: Band) -> Tensor:
    """Count the cells that peak at each rate. A maximum at the band's edge is no vote."""
    power = windowing.power(relative(_greens(cells), windowing.timing), freqs)
    inside = (freqs >= band_hz[0]) & (freqs <= band_hz[1])
    best = (power * inside).argmax(-1)
    ballots = pick(is_peak(power), best).to(power.dtype)
    counts = torch.zeros_like(power[..., 0, :, :]).scatter_add(-1, best.mT, ballots.mT)
    return counts @ torch.exp(-((freqs.unsqueeze(-1) - freqs) / VOTE_SIGMA_HZ).square() / 2) + TINY


class Pooling(NamedTuple):
    """Which pixels of a box make a method's cells. Methods with the same pooling share cells."""

    crop: Crop
    grid: tuple[int, int]
    color: Literal["rgb", "luv"]
    skin: bool


@dataclass(frozen=True)
class Method:
    """How to pool a region, make a waveform of its cells, and read rates from that.

    `waveform` maps `(B, ..., rows, cols, 3, T)` and its timing to `(B, ..., T)`; its keyword-only
    arguments are the method's options.
    """

    waveform: Callable[..., Tensor]
    crop: Crop = CENTER
    grid: tuple[int, int] = (1, 1)
    color: Literal["rgb", "luv"] = "rgb"
    skin: bool = False
    window_s: float = 10.0
    by_window: bool = False  # `waveform` is fitted to each window, and the results are joined
    filtered: bool = False  # `waveform` needs no band-pass after it
    band_hz: Band = PULSE_BAND_HZ
    taper: Taper = "hann"
    gate: tuple[float, float] = (math.inf, 0.0)  # the most that a rate may move: bpm, and a share
    spectra: Callable[..., Tensor] | None = None  # from the cells, in place of the waveform's

    def pooling(self, region: str) -> Pooling:
        """Return how it pools a ``"face"``, one of `FACE_PARTS`, or any other box as given."""
        crop = self.crop if region == "face" else FACE_PARTS.get(region, WHOLE)
        return Pooling(crop, self.grid, self.color, self.skin)

    def band_for(self, band_bpm: Band) -> Band:
        """Return where to look, in Hz: the paper's band, unless the user chose one."""
        return self.band_hz if band_bpm == PULSE_BAND_BPM else (band_bpm[0] / 60, band_bpm[1] / 60)

    def pieces(self, timing: Timing, other: Tensor) -> Pieces:
        """Return the windows that a `by_window` pulse is made of."""

        def sizes(fps: float, count: int) -> "tuple[int, int]":
            length, hop = window_sizes(count, fps, self.window_s, self.window_s / 2)
            return length, min(length, hop)

        return Pieces(timing, sizes, other)

    def finished(self, waveform: Tensor, timing: Timing, band_hz: Band) -> Tensor:
        return waveform if self.filtered else band_passed(waveform, timing, band_hz)

    def pulse(
        self,
        cells: Tensor,
        timing: Timing,
        options: Mapping[str, Any],
        band_hz: Band = PULSE_BAND_HZ,
    ) -> Tensor:
        """Return the pulse `(B, T)` of `(B, rows, cols, 3, T)` cells that have no gaps."""
        if not self.by_window:
            return self.finished(self.waveform(cells, timing, **options), timing, band_hz)
        pieces = self.pieces(timing, cells)
        waves = self.waveform(take_windows(cells, pieces.index), pieces.timing, **options)
        return self.finished(pieces.joined(waves), timing, band_hz)


METHODS = {
    "auto": Method(_auto_pulse, HEAD, combining.GRID, filtered=True),
    "green": Method(_green, window_s=12, band_hz=MAP_BAND_HZ, taper="hamming", gate=(0, 0.1)),
    "pos": Method(_pos),
    "chrom": Method(_of_rgb(chrom_pulse), filtered=True),
    "pbv": Method(_of_rgb(pbv_pulse), by_window=True),
    "lgi": Method(_of_rgb(lgi_pulse), by_window=True),
    "omit": Method(_of_rgb(omit_pulse), by_window=True),
    "pca": Method(_pca, by_window=True),
    "poh": Method(_poh, window_s=30, by_window=True, band_hz=(0.75, 4.0), gate=(12, 0)),
    "wedekind": Method(_wedekind, FOREHEAD, (1, 3), by_window=True),
    "bousefsaf": Method(_bousefsaf, WHOLE, color="luv", skin=True, window_s=15, filtered=True),
    "grid": Method(_green, HEAD, combining.GRID, window_s=7, band_hz=MAP_BAND_HZ, spectra=_votes),
}

# The methods that average all of a cell's pixels as RGB, and so convert none of them.
PLAIN_METHODS = tuple(name for name, x in METHODS.items() if x.color == "rgb" and not x.skin)


def poolings(names: Iterable[str], region: str) -> dict[str, Pooling]:
    """Return `auto`'s pooling of a region, and that of each named method which needs another."""
    of_auto = METHODS["auto"].pooling(region)
    named = {name: METHODS[name].pooling(region) for name in names}
    return {"auto": of_auto, **{name: each for name, each in named.items() if each != of_auto}}


def find_method(name: str, options: Mapping[str, Any] | None = None) -> Method:
    """Return a method, after checking that it takes `options`."""
    check_choice("method", name, METHODS)
    if options:
        known = list(inspect.signature(METHODS[name].waveform).parameters)[2:]
        if unknown := sorted(set(options) - set(known)):
            raise ValueError(
                f"the method {name} has no option {unknown[0]!r}; "
                f"it has {', '.join(known) or 'none'}"
            )
    return METHODS[name]

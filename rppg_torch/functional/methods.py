"""The named methods. Adding one to `METHODS` is all that the command and the Modules need."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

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
from rppg_torch._core.precision import TINY
from rppg_torch._core.series import (
    covering,
    is_peak,
    overlap_add,
    pick,
    relative,
    take_windows,
    window_sizes,
    zscore,
)
from rppg_torch.functional.estimator.waveform import combining
from rppg_torch.functional.pixels import WHOLE, Crop
from rppg_torch.functional.signals.adaptive_filter import analytic_pulse
from rppg_torch.functional.signals.filters import bandpass
from rppg_torch.functional.signals.spectrograms import spectrogram
from rppg_torch.functional.sources.projections import chrom, lgi, omit, pbv, pos
from rppg_torch.functional.sources.selection import blend_components
from rppg_torch.functional.sources.separation import fastica, jade, pca

HEAD: Crop = (0.0, -0.125, 1.0, 1.125)  # with the whole forehead and the chin
CENTER: Crop = (0.2, 0.0, 0.8, 1.0)  # Poh 2010
FOREHEAD: Crop = (0.25, 0.04, 0.75, 0.22)
POH_SWEEPS = 5  # of JADE; three real channels have settled by then in 99% of windows
VOTE_SIGMA_HZ = 3 / 60  # votes this close count together


def _rgb(cells: Tensor) -> Tensor:
    return cells.mean((-4, -3))


def _greens(cells: Tensor) -> Tensor:
    return cells[..., 1, :].flatten(-3, -2)


def _auto_pulse(cells: Tensor, fps: float) -> Tensor:
    length = min(round(combining.PIECE_S * fps), cells.shape[-1])
    index = covering(cells.shape[-1], length, max(length * 3 // 4, 1), cells.device)
    pieces = take_windows(cells, index)
    pulse = combining.combine(pieces, torch.ones_like(pieces[..., 0, 0, 0, :]), fps).pulse
    return combining.untilted(overlap_add(pulse, index, cells.shape[-1]), fps)


def _green(cells: Tensor, fps: float) -> Tensor:
    return -relative(_rgb(cells)[..., 1, :])


def _pos(cells: Tensor, fps: float, *, projection: Tensor | None = None) -> Tensor:
    return pos(_rgb(cells), fps=fps, projection=projection)


def _best_source(sources: Tensor, green: Tensor, fps: float, **selection: Any) -> Tensor:
    """Choose a source. Skin darkens as blood arrives, which fixes the sign in every window."""
    agreement = (sources * bandpass(green, fps=fps).unsqueeze(-2)).sum(-1, keepdim=True)
    return zscore(
        blend_components(torch.where(agreement > 0, -sources, sources), fps=fps, **selection)
    )


def _poh(cells: Tensor, fps: float, *, by: Selector = "fusion", softness: float = 0.0) -> Tensor:
    traces = zscore(_rgb(cells))
    sources = jade(traces, sweeps=POH_SWEEPS).sources
    return _best_source(sources, traces[..., 1, :], fps, by=by, softness=softness)


def _pca(cells: Tensor, fps: float, *, by: Selector = "fusion", softness: float = 0.0) -> Tensor:
    traces = bandpass(relative(_rgb(cells)), fps=fps)
    return _best_source(pca(traces).sources, traces[..., 1, :], fps, by=by, softness=softness)


def _wedekind(
    cells: Tensor,
    fps: float,
    *,
    separation: str = "ica",
    by: Selector = "fusion",
    band: Width = "narrow",
    softness: float = 0.0,
) -> Tensor:
    check_choice("separation", separation, ("ica", "pca"))
    traces = zscore(_greens(cells))
    sources = (fastica if separation == "ica" else pca)(traces).sources
    return _best_source(sources, traces.mean(-2), fps, by=by, band=band, softness=softness)


def _bousefsaf(cells: Tensor, fps: float, *, limit: float = 0.4) -> Tensor:
    return analytic_pulse(_rgb(cells)[..., 1, :], fps, PULSE_BAND_HZ, limit).real


def _votes(cells: Tensor, freqs: Tensor, band_hz: Band, **windowing: Any) -> Tensor:
    """Count the cells that peak at each rate. A maximum at the band's edge is no vote."""
    power = spectrogram(relative(_greens(cells)), freqs_hz=freqs, **windowing).mT
    inside = (freqs >= band_hz[0]) & (freqs <= band_hz[1])
    best = (power * inside).argmax(-1)
    ballots = pick(is_peak(power), best).to(power.dtype)
    counts = torch.zeros_like(power[..., 0, :, :]).scatter_add(-1, best.mT, ballots.mT)
    return counts @ torch.exp(-((freqs.unsqueeze(-1) - freqs) / VOTE_SIGMA_HZ).square() / 2) + TINY


@dataclass(frozen=True)
class Method:
    """How to pool a region, make a waveform of its cells, and read rates from that.

    `waveform` maps `(..., rows, cols, 3, T)` and fps to `(..., T)`; its keyword-only arguments
    are the method's options.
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

    def band_for(self, band_bpm: Band) -> Band:
        """Return where to look, in Hz: the paper's band, unless the user chose one."""
        return self.band_hz if band_bpm == PULSE_BAND_BPM else (band_bpm[0] / 60, band_bpm[1] / 60)

    def pieces(self, count: int, fps: float, device: torch.device) -> Tensor:
        """Return the samples, `(pieces, L)`, of the windows that a `by_window` pulse is made of."""
        sizes = window_sizes(count, fps, self.window_s, self.window_s / 2)
        return covering(count, sizes[0], min(sizes), device)

    def finished(self, waveform: Tensor, fps: float, band_hz: Band) -> Tensor:
        return waveform if self.filtered else bandpass(waveform, fps=fps, band_hz=band_hz)

    def pulse(
        self, cells: Tensor, fps: float, options: Mapping[str, Any], band_hz: Band = PULSE_BAND_HZ
    ) -> Tensor:
        """Return the pulse `(..., T)` of `(..., rows, cols, 3, T)` cells that have no gaps."""
        if not self.by_window:
            return self.finished(self.waveform(cells, fps, **options), fps, band_hz)
        index = self.pieces(cells.shape[-1], fps, cells.device)
        waves = self.waveform(take_windows(cells, index), fps, **options)
        return self.finished(overlap_add(waves, index, cells.shape[-1]), fps, band_hz)


METHODS = {
    "auto": Method(_auto_pulse, HEAD, combining.GRID, filtered=True),
    "green": Method(_green, window_s=12, band_hz=MAP_BAND_HZ, taper="hamming", gate=(0, 0.1)),
    "pos": Method(_pos),
    "chrom": Method(lambda cells, fps: chrom(_rgb(cells), fps=fps), filtered=True),
    "pbv": Method(lambda cells, fps: pbv(_rgb(cells)), by_window=True),
    "lgi": Method(lambda cells, fps: lgi(_rgb(cells)), by_window=True),
    "omit": Method(lambda cells, fps: omit(_rgb(cells)), by_window=True),
    "pca": Method(_pca, by_window=True),
    "poh": Method(_poh, window_s=30, by_window=True, band_hz=(0.75, 4.0), gate=(12, 0)),
    "wedekind": Method(_wedekind, FOREHEAD, (1, 3), by_window=True),
    "bousefsaf": Method(_bousefsaf, WHOLE, color="luv", skin=True, window_s=15, filtered=True),
    "grid": Method(_green, HEAD, combining.GRID, window_s=7, band_hz=MAP_BAND_HZ, spectra=_votes),
}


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

"""Whitening a long recording a piece at a time, so that memory stays bounded."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._core.options import Band
from rppg_torch._core.results import map_result
from rppg_torch._core.timing import Timing
from rppg_torch.functional.estimator.clock import CLOCK_FPS
from rppg_torch.functional.estimator.rate.layout import HOP_S, WINDOW_S
from rppg_torch.functional.estimator.rate.spectra import Spectra, Waveforms
from rppg_torch.functional.estimator.waveform.combining import PIECE_S
from rppg_torch.functional.estimator.waveform.traces import Traces
from rppg_torch.functional.estimator.whitening import whiten

PIECE_SAMPLES, HOP_SAMPLES = round(PIECE_S * CLOCK_FPS), round(HOP_S * CLOCK_FPS)
# A piece is read with one margin before it. Two follow it, since its last window needs the first.
MARGIN_SAMPLES = round(WINDOW_S * CLOCK_FPS)


class _Piece(NamedTuple):
    first: int  # the first sample that is read
    margin: int  # how many of those belong to the piece before
    timing: Timing  # of all that is read
    has_begun: list[bool]  # False for an item that ended within the margins of the piece before


def _lay_out(timing: Timing) -> list[_Piece]:
    counts, pieces = timing.values(lambda _, count: count), []
    for start in range(0, max(timing.width - 2 * MARGIN_SAMPLES, 1), PIECE_SAMPLES):
        first = max(start - MARGIN_SAMPLES, 0)
        stop = min(start + PIECE_SAMPLES + 2 * MARGIN_SAMPLES, timing.width)
        has_begun = [start == 0 or count > start + 2 * MARGIN_SAMPLES for count in counts]
        stops = [min(count, stop) if begun else stop for count, begun in zip(counts, has_begun)]
        read = Timing([(CLOCK_FPS, each - first) for each in stops])
        pieces.append(_Piece(first, start - first, read, has_begun))
    return pieces


def _joined(results: Sequence[Any], pieces: list[_Piece], timing: Timing, hop: int) -> Any:
    """Join the pieces' results. Each tensor is `(B, N, ...)` with a value every `hop` samples."""

    def join(_: str, *parts: Tensor) -> Tensor:
        kept, overhang = [], parts[0]
        for piece, values in zip(pieces, parts):
            values = values[:, piece.margin // hop :]
            if not all(piece.has_begun):  # Those items keep what the piece before found.
                room = [0, 0] * (values.ndim - 2) + [0, values.shape[1] - overhang.shape[1]]
                values = values.where(timing.spread(piece.has_begun, values), pad(overhang, room))
            within, overhang = values.tensor_split([PIECE_SAMPLES // hop], 1)
            kept.append(within)
        return torch.cat([*kept, overhang], 1)

    return map_result(join, *results)


def whiten_in_pieces(
    traces: Traces, band_bpm: Band, without: Collection[str] = ()
) -> tuple[Waveforms, Spectra]:
    pieces, timing = _lay_out(traces.timing), traces.timing
    if len(pieces) == 1:
        return whiten(traces, band_bpm, without)
    found = [whiten(traces.part(each.first, each.timing), band_bpm, without) for each in pieces]
    waveforms, spectra = zip(*found)
    return _joined(waveforms, pieces, timing, 1), _joined(spectra, pieces, timing, HOP_SAMPLES)

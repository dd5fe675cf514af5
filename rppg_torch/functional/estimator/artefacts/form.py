"""The one form in which every cause of a false rhythm answers."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch.functional.estimator.rate.rhythm import Rhythm
from rppg_torch.functional.estimator.rate.spectra import Spectrogram
from rppg_torch.functional.estimator.waveform.changes import Changes
from rppg_torch.functional.estimator.waveform.lines import LineSpectrum
from rppg_torch.functional.estimator.waveform.traces import Traces


@dataclass(frozen=True)
class Answer:
    """What to remove, what noise to add, how much to doubt, and why. All of it is optional.

    Attributes:
        nuisance: `(B, Z, T)`, differences that are regressed out of every cell. They are scaled so
            that what stays well below 1 is left alone.
        line_bound: `(B, bins)`, the most power that the cause can have left at each bin. A line
            with less than all causes' bounds together is notched.
        noise: `(B, windows, F)`, power that is added to the noise floor.
        suspicion: `(B, windows, F)` for each rate, or `(B, windows)` for the ridge. At 1, a rhythm
            is as likely this artefact as a pulse. The confidence is fitted to it, and it moves
            no rate.
        signs: What was seen, by name, each `(B, windows, ...)`. The advice is made from these.
    """

    nuisance: Tensor | None = None
    line_bound: Tensor | None = None
    noise: Tensor | None = None
    suspicion: Tensor | None = None
    signs: dict[str, Tensor] = field(default_factory=dict)


class Findings(NamedTuple):
    """What one cause may base its advice on, for one region whose rate is not reliable."""

    # Its own signs, averaged over the measured windows. A cause that bounds lines also has
    # "notched", the share of the windows from which a line was removed on its word.
    signs: dict[str, Tensor]
    traces: Traces  # a batch of one
    band_bpm: Band
    bits_per_pixel: float | None  # of a file
    named: Collection[str]  # the surer causes that have given advice


@dataclass(frozen=True, kw_only=True)
class Artefact:
    """A cause's guards, by what each one looks at, and its advice.

    A guard is a step of the estimator, and is switched off as `"cause.function"`.

    Attributes:
        in_changes: These may answer with a `nuisance`.
        in_spectrum: These may answer with a `line_bound`.
        in_spectrogram: These may answer with `noise`, `suspicion` and `signs`.
        in_rhythm: These may answer with `suspicion` and `signs`.
        has_faint_overtones: Its lines' overtones are notched even where they do not stand out.
        is_decisive: Its advice explains a missing answer by itself, so it precedes that on the
            picture's quality.
        advise: Returns a sentence with the cause and its remedy, or None if it was not seen.
    """

    in_changes: tuple[Callable[[Changes], Answer], ...] = ()
    in_spectrum: tuple[Callable[[LineSpectrum], Answer], ...] = ()
    in_spectrogram: tuple[Callable[[Spectrogram], Answer], ...] = ()
    in_rhythm: tuple[Callable[[Rhythm], Answer], ...] = ()
    has_faint_overtones: bool = False
    is_decisive: bool = False
    advise: Callable[[Findings], str | None]

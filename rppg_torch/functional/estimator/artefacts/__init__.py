"""The causes of a false rhythm, a file for each. `form` says how they answer.

To add one, write a file with an `ARTEFACT`, and put its name in `CAUSES`.
"""

from collections.abc import Callable, Collection
from functools import reduce
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.confidence import MOST_RATIO
from rppg_torch.functional.estimator.rate.spectra import ByCause, Signs
from rppg_torch.functional.estimator.waveform.traces import Traces

CAUSES = ("mains", "beats", "band", "motion", "lamp", "codec")  # with the surest advice first
ARTEFACTS: dict[str, Artefact] = {
    cause: import_module(f"{__name__}.{cause}").ARTEFACT for cause in CAUSES
}

# The fields of an `Artefact` that list guards, and the parts of an `Answer` that each can use.
STAGES = {
    "in_changes": ("nuisance",),
    "in_spectrum": ("line_bound",),
    "in_spectrogram": ("noise", "suspicion", "signs"),
    "in_rhythm": ("suspicion", "signs"),
}


def guards(cause: str, stage: str) -> dict[str, Callable[[Any], Answer]]:
    """Return a cause's guards at one stage, by their names as steps."""
    return {f"{cause}.{guard.__name__}": guard for guard in getattr(ARTEFACTS[cause], stage)}


def _checked(answer: Answer, step: str, stage: str) -> Answer:
    given = [name for name, part in vars(answer).items() if isinstance(part, Tensor) or part]
    if unusable := [name for name in given if name not in STAGES[stage]]:
        raise TypeError(f"{step} answers with {unusable[0]}; {stage} takes only {STAGES[stage]}")
    return answer


def _merged(answers: list[Answer]) -> Answer:
    def folded(join: Callable[[Tensor, Tensor], Tensor], name: str) -> Tensor | None:
        parts = [getattr(each, name) for each in answers if getattr(each, name) is not None]
        return reduce(join, parts) if parts else None

    return Answer(
        nuisance=folded(lambda first, second: torch.cat([first, second], 1), "nuisance"),
        line_bound=folded(torch.maximum, "line_bound"),
        noise=folded(torch.add, "noise"),
        suspicion=folded(torch.add, "suspicion"),
        signs={name: sign for each in answers for name, sign in each.signs.items()},
    )


def ask(stage: str, view: Any, without: Collection[str] = ()) -> dict[str, Answer]:
    """Show one stage's `view` to every guard that is on, and return each cause's answer.

    The causes are asked in alphabetical order, so that no result depends on the order of advice.
    """
    answers = {}
    for cause in sorted(ARTEFACTS):
        active = [pair for pair in guards(cause, stage).items() if pair[0] not in without]
        answers[cause] = _merged([_checked(guard(view), step, stage) for step, guard in active])
    return answers


def doubts_of(answers: dict[str, Answer]) -> ByCause:
    """Return the odds against a rate, for each cause that has a suspicion."""
    return {
        cause: answer.suspicion.clamp(max=MOST_RATIO) ** ARTEFACTS[cause].doubt_exponent
        for cause, answer in answers.items()
        if answer.suspicion is not None
    }


def joined_signs(*stages: Signs) -> Signs:
    return {
        cause: {name: sign for signs in stages for name, sign in signs.get(cause, {}).items()}
        for cause in ARTEFACTS
    }


def advise(
    signs: Signs, traces: Traces, band_bpm: Band, bits_per_pixel: float | None = None
) -> dict[str, str]:
    """Return the advice of each cause that was seen in one region, the surest first."""
    advice: dict[str, str] = {}
    for cause, artefact in ARTEFACTS.items():
        if text := artefact.advise(
            Findings(signs[cause], traces, band_bpm, bits_per_pixel, advice)
        ):
            advice[cause] = text
    return advice

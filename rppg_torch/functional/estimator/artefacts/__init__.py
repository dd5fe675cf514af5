"""The causes of a false rhythm, a file for each. `form` says how they answer.

To add one, write a file with an `ARTEFACT`, and put its name in `CAUSES`.
"""

from collections.abc import Callable, Collection
from importlib import import_module
from typing import Any

from torch import Tensor

from rppg_torch._core.options import Band
from rppg_torch.functional.estimator.artefacts.form import Answer, Artefact, Findings
from rppg_torch.functional.estimator.rate.spectra import ByStep, Signs
from rppg_torch.functional.estimator.waveform.traces import Traces

CAUSES = ("mains", "motion", "lamp", "beats", "band", "codec", "parts")  # the surest advice first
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


def ask(stage: str, view: Any, without: Collection[str] = ()) -> dict[str, Answer]:
    """Show one stage's `view` to every guard that is on, and return the answers by their steps.

    The causes are asked in alphabetical order, so that no result depends on the order of advice.
    """
    return {
        step: _checked(guard(view), step, stage)
        for cause in sorted(ARTEFACTS)
        for step, guard in guards(cause, stage).items()
        if step not in without
    }


def cause_of(step: str) -> str:
    return step.partition(".")[0]


def suspicions_of(answers: dict[str, Answer]) -> ByStep:
    return {step: x.suspicion for step, x in answers.items() if x.suspicion is not None}


def signs_of(answers: dict[str, Answer]) -> Signs:
    return joined_signs(*({cause_of(step): answer.signs} for step, answer in answers.items()))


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

"""The steps that can be switched off, by naming them in `without`, to see what each is worth."""

from collections.abc import Collection

from rppg_torch._core.checks import check_choice
from rppg_torch.functional.estimator.artefacts import ARTEFACTS, STAGES, guards

# The steps that belong to no single cause, in the order in which they run.
GENERAL_STEPS = (
    "skin",  # Cells count by their likeness to the face's own colour.
    "pre_emphasis",  # The noise is levelled before anything is fitted to it.
    "cell_noise",  # Cells count by the inverse of their noise at that moment.
    "cell_colors",  # Each cell has its own projection of the three channels.
    "chromatic_pulse",  # A second candidate has the whole face's other colours regressed out.
    "steadiness",  # Moments count for less while the whole face is disturbed.
    "overtones",  # A line that is notched takes its harmonics with it.
    "sloping_floor",  # The noise floor follows the spectrum's slope.
    "flank_floor",  # That of a given waveform comes from each rate's two flanks.
    "notch_residue",  # What a notch leaves of a line counts as noise.
    "rare_rates",  # A faint rhythm counts for less where hearts are rare.
    "harmonics",  # A clear rate gains from its second and third harmonics.
    "phase",  # The beats are counted by following the phase.
    "counting",  # Clear beats that are uneven are counted one by one.
    "rival",  # A second clear ridge lowers the confidence.
    "swing",  # So does a rate that swings too fast for a window.
)


def all_steps() -> list[str]:
    """Return the general steps, and then every cause's guards."""
    guarding = [step for cause in ARTEFACTS for stage in STAGES for step in guards(cause, stage)]
    return [*GENERAL_STEPS, *guarding]


def check_steps(without: Collection[str]) -> None:
    for step in without:
        check_choice("a step", step, all_steps())

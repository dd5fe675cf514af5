"""Accuracy and confidence on hard video: python -m benchmarks.accuracy.hard DATA CACHE [--ablate]

The first run writes the videos to CACHE, which takes a quarter of an hour or more.
"""

import sys
from collections import defaultdict
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy import calibration, cases
from rppg_torch._core.options import GUESS_CONFIDENCE, RELIABLE_CONFIDENCE
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM
from rppg_torch.functional.estimator.steps import all_steps
from rppg_torch.video.files.thinning import Thinner

BINS = (0, 0.3, 0.5, 0.7, 0.9, 0.97, 1.01)


def pieces_of(case):
    """Yield the short clips that are cut from a case."""
    if case.condition == "original":
        cuts = [(10, 5), (15, 10)]
    elif case.source == "field":
        cuts = [(10, 5), (20, 10), (30, 15)]
    elif case.source in ("stills", "resting"):
        cuts = [(10, 10)]
    elif case.source in ("UBFC", "face traces") and case.condition != "20 s pieces":
        cuts = [(10, 25), (20, 30)]
    else:
        cuts = []
    for length_s, step_s in cuts:
        yield from cases.pieces(case, length_s, step_s)


def row_name(case):
    """Gather the conditions that would each have too few cases to say much."""
    name, is_piece = case.condition, case.condition.endswith("alone")
    if case.source == "drawn" and case.truth[0] > 0 and name != "outside the band":
        return "drawn faces"
    if case.source in ("drawn", "stills") and name != "outside the band":
        return "no pulse, stills, 10 s alone" if is_piece else name
    if is_piece and case.source != "field" and not name.startswith("original"):
        return f"{case.source}, other clips of 10 or 20 s"
    return name


def share(marks):
    return f"{np.mean(marks):.1%}" if len(marks) else "-"


def columns(judged):
    """Return the errors and confidences of all windows, and those of the wholes."""
    windows = [np.concatenate(x) for x in zip(*((each.error, each.confidence) for each in judged))]
    return windows, list(np.array([(each.whole_error, each.whole_confidence) for each in judged]).T)


def print_table(header, rows):
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def condition_rows(judged, *, pulse):
    groups = defaultdict(list)
    for each in judged:
        if pulse != ("no pulse" in each.case.condition):
            groups[row_name(each.case)].append(each)
    for name, group in groups.items():
        (error, confidence), (whole_error, whole) = columns(group)
        reliable, sure = confidence >= RELIABLE_CONFIDENCE, whole >= RELIABLE_CONFIDENCE
        if pulse:
            right, wrong = share(error[reliable] <= RIGHT_BPM), sum(whole_error[sure] > RIGHT_BPM)
            yield name, f"{error.mean():.1f}", share(reliable), right, len(group), sum(sure), wrong
        else:
            guesses = sum(whole >= GUESS_CONFIDENCE) - sum(sure)
            yield name.removeprefix("no pulse, "), share(reliable), len(group), sum(sure), guesses


def calibration_rows(judged):
    fitted = [each for each in judged if each.case.source not in calibration.NEVER_FITTED]
    both = columns([each for each in fitted if not calibration.is_ambiguous(each)])
    for low, high in zip(BINS[:-1], BINS[1:], strict=True):  # noqa: RUF007
        row = [f"{low} to {min(high, 1)}"]
        for error, confidence in both:
            own = (confidence >= low) & (confidence < high)
            row += [sum(own), share(confidence[own]), share(error[own] <= RIGHT_BPM)]
        yield row


def reading_rows(tracked, unthinned):
    """Compare the two ways of reading, with the shipped weights."""
    both = [
        condition_rows([calibration.judge(each) for each in side], pulse=True)
        for side in (tracked, unthinned)
    ]
    for usual, whole in zip(*both):
        if usual != whole:
            yield usual[0], *(f"{usual[k]}, {whole[k]}" for k in (1, 2, 3))


def report(tracked, unthinned):
    """The same weights serve whether or not frames are left out, so they are fitted to both."""
    fitted = [*tracked, *unthinned]
    for name, weights in zip(("WINDOW", "WHOLE", "DOUBT"), calibration.fit(fitted)):
        print(f"{name}_WEIGHTS =", {key: np.round(x, 2).tolist() for key, x in weights.items()})
    judged = calibration.held_out(fitted)[: len(tracked)]
    header = ("Condition", "MAE", "Reliable windows", "Right", "Clips", "Reliable", "Wrong")
    print_table(header, condition_rows(judged, pulse=True))
    header = ("No pulse", "Reliable windows", "Clips", "Reliable", "Guessed")
    print_table(header, condition_rows(judged, pulse=False))
    header = ("Confidence", "Windows", "Mean", "Right", "Clips", "Mean", "Right")
    print_table(header, calibration_rows(judged))
    header = ("By default, and from every frame", "MAE", "Reliable windows", "Right")
    print_table(header, reading_rows(tracked, unthinned))


def ablation_rows(whole, track_each=calibration.track_each):
    for step in (None, *all_steps()):
        judged = [*map(calibration.judge, track_each(whole, [step] if step else []))]
        alive = [each for each in judged if "no pulse" not in each.case.condition]
        (original, _), _ = columns([each for each in alive if each.case.condition == "original"])
        (error, confidence), _ = columns([each for each in alive if each.case.source != "drawn"])
        (any_error, any_confidence), _ = columns(alive)
        (_, pulseless), _ = columns([each for each in judged if "no pulse" in each.case.condition])
        yield (
            f"`{step}`" if step else "Nothing",
            f"{original.mean():.2f}",
            share(error <= RIGHT_BPM),
            share((error <= RIGHT_BPM) & (confidence >= RELIABLE_CONFIDENCE)),
            sum((any_error > RIGHT_BPM) & (any_confidence >= RELIABLE_CONFIDENCE)),
            sum(pulseless >= RELIABLE_CONFIDENCE),
        )


def scorable(recordings):
    return [case for case in recordings if np.isfinite(case.truth).any()]


def track_all(recordings):
    clips = [*recordings, *(piece for case in recordings for piece in pieces_of(case))]
    return calibration.track_each(scorable([*clips, *cases.noise_waveforms()]))


def main(data, cache, *, ablate):
    recordings = cases.load(data, cache)
    with patch.object(Thinner, "CODECS", ()):
        unthinned = cases.load(data, cache)
    report(track_all(recordings), track_all(unthinned))
    if ablate:
        header = ("Without", "MAE, UBFC", "Right", "Reliable and right", "Wrong", "False")
        print_table(header, ablation_rows(scorable([*recordings, *cases.noise_waveforms()])))


if __name__ == "__main__":
    cases.one_thread()
    main(*map(Path, sys.argv[1:3]), ablate="--ablate" in sys.argv)

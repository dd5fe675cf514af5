"""Breathing and heart rate variability, each with its own judgement of whether to believe it.

It is internal, and starts from what the estimator found. Other packages use only the names below.

================  =================================================================================
`shifts`          Measure how the parts of the picture shift between thumbnails.
`body`            Turn that into the velocities of the chest, the head and the camera.
`intervals`       Follow the beat intervals, and their noise, from the pulse's phase.
`variability`     Sum them up in figures, each with its error.
`breath_signals`  Gather the signals that breathing moves, and what else may move each.
`breathing`       Track the rate through their fused spectrogram.
`version_2`       Judge a stored measurement of format 1 or 2, which holds neither.
================  =================================================================================
"""

from rppg_torch.functional.vitals.body import Body, Motion, gather_body, joined_bodies
from rppg_torch.functional.vitals.breath_signals import gather_breath_signals
from rppg_torch.functional.vitals.breathing import MIN_BREATHING_S, follow_breathing
from rppg_torch.functional.vitals.intervals import follow_intervals
from rppg_torch.functional.vitals.shifts import CELL_GRID, SAMPLE_S, compare_thumbnails, thumbnails
from rppg_torch.functional.vitals.variability import (
    MIN_LF_HF_S,
    MIN_MEAN_S,
    MIN_VARIABILITY_FPS,
    MIN_VARIABILITY_S,
    judge_variability,
    lasts,
)
from rppg_torch.functional.vitals.version_2 import version_2_breathing, version_2_variability

__all__ = [
    "CELL_GRID",
    "MIN_BREATHING_S",
    "MIN_LF_HF_S",
    "MIN_MEAN_S",
    "MIN_VARIABILITY_FPS",
    "MIN_VARIABILITY_S",
    "SAMPLE_S",
    "Body",
    "Motion",
    "compare_thumbnails",
    "follow_breathing",
    "follow_intervals",
    "gather_body",
    "gather_breath_signals",
    "joined_bodies",
    "judge_variability",
    "lasts",
    "thumbnails",
    "version_2_breathing",
    "version_2_variability",
]

"""What roi="skin" finds: python -m benchmarks.accuracy.skin DATA CACHE"""

import sys
from pathlib import Path

import numpy as np

import rppg_torch
from benchmarks.accuracy import cases, conditions, everyday, ordinary
from rppg_torch._core.options import GUESS_CONFIDENCE
from rppg_torch.functional.estimator.rate.confidence import RIGHT_BPM
from rppg_torch.functional.estimator.rate.layout import WINDOW_S

OTHER_PULSELESS = (
    "clips/bottle-detection.mp4",
    "exports/bands_photo.mp4",
    "scenes/screen_photo.mp4",
)


def half_faces(video):
    """Yield the frames on either side of the face's middle, as arrays."""
    left, _, right, _ = rppg_torch.track_faces(video)[:, 0].nanmedian(0).values
    frames, middle = np.stack([*ordinary.pictures(video)]), int(left + right) // 2
    yield "left", frames[:, :, :middle]
    yield "right", frames[:, :, middle:]


def pulseless(data, cache):
    yield from sorted(data.glob("noise/*"))
    yield from (data / name for name in OTHER_PULSELESS)
    for seed, video in enumerate(sorted(data.glob("ubfc/*/vid.mp4"))):
        for make in (conditions.stills, everyday.photographs, ordinary.machine_rhythms):
            yield from (path for name, path in make(video, cache, seed) if "no pulse" in name)


def with_pulse(data):
    for video in sorted(data.glob("ubfc/*/vid.mp4")):
        time_s, ppg = cases.ubfc_reference(video)
        for side, frames in half_faces(video):
            found = rppg_torch.analyze(frames, fps=1 / time_s[1], roi="skin")
            centers_s = found.windows.time_s.numpy()
            truth = np.nanmedian(cases.reference_rates(time_s, ppg, centers_s, WINDOW_S))
            verdict = "right" if abs(found.bpm - truth) <= RIGHT_BPM else "wrong"
            print(f"{video.parent.name}, {side}: {verdict}, at {found.confidence:.3f}", flush=True)


def without_pulse(data, cache):
    found = {x.name: rppg_torch.analyze(x, roi="skin") for x in pulseless(data, cache)}
    for name, each in found.items():
        if each.confidence >= GUESS_CONFIDENCE:
            print(f"{name}: {each.bpm:.0f} bpm, at {each.confidence:.3f}")
    print(f"Of {len(found)} with no pulse, {sum(x.reliable for x in found.values())} are reliable")


if __name__ == "__main__":
    with_pulse(Path(sys.argv[1]))
    without_pulse(*map(Path, sys.argv[1:3]))

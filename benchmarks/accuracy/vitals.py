"""Vital signs and amplitude: python -m benchmarks.accuracy.vitals DATA CACHE [NAME ...]"""

import sys
from itertools import cycle, islice
from pathlib import Path

import cv2
import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

import rppg_torch
from benchmarks.accuracy import fingertip, ordinary
from benchmarks.accuracy.conditions import write_once
from rppg_torch.synthetic import Face, Video
from rppg_torch.synthetic.encoding import encode

# Model-labelled: read from the shoulders by a simpler program. No breathing sensor was worn.
UBFC_BREATHS = {3: 27, 5: 21.4, 9: 22, 11: 29.9, 12: 24, 15: 26.3, 17: 25.1, 22: 20.8}
# name: (sideways and vertical amplitude in pixels, rate in Hz, the jitter's share)
CAMERAS = {
    "photograph": (0, 0, 0.3, 0),
    "bobbing camera": (0, 3, 0.3, 0),
    "shaking camera": (3, 3, 0.25, 1),
    "sideways sway": (10, 0, 0.2, 0),
}
ROIS = ("face", (70, 150, 220, 208))  # in those photographs: the face, and a box on the chest
STILL_S, PIECE_S = 40, 60
SWELL_S, SWELL_DEPTH = 40, 0.5
BLUISH_SKIN_YCRCB = ((40, 133, 77), (255, 180, 140))  # Half of the webcam's face is in daylight.


def figures_of(intervals_ms):
    """Return the mean interval, SDNN and RMSSD."""
    return intervals_ms.mean(), intervals_ms.std(ddof=1), np.mean(np.diff(intervals_ms) ** 2) ** 0.5


def finger_figures(folder, fps=None):
    """Time the finger's upstrokes with SciPy, on the frames' clock or else on its own."""
    ppg, _, time_s = np.loadtxt(folder / "ground_truth.txt")
    if fps:
        time_s = np.arange(len(ppg)) / fps
    time_s, first = np.unique(time_s - time_s[0], return_index=True)
    fine = CubicSpline(time_s, ppg[first])(np.arange(0, time_s[-1], 0.001))
    wave = signal.sosfiltfilt(signal.butter(2, (0.5, 6), "band", fs=1000, output="sos"), fine)
    slope = np.gradient(wave)
    beats = signal.find_peaks(slope, distance=380, height=0.4 * np.quantile(slope, 0.98))[0]
    intervals = np.diff(beats).astype(float)
    return figures_of(intervals[np.abs(intervals / np.median(intervals) - 1) < 0.4])


def _ours(found):
    return np.array([found.mean_interval_ms, found.sdnn_ms, found.rmssd_ms])


def _breathing(found):
    found = found.breathing()
    return f"{found.per_min:.1f} a minute, confidence {found.confidence:.2f}"


def ubfc(data, cache):
    for subject, per_min in UBFC_BREATHS.items():
        folder = data / f"ubfc/subject{subject}"
        found = rppg_torch.analyze(folder / "vid.mp4")
        yield f"{subject}, breathing at {per_min}", _breathing(found)
        clocks = (finger_figures(folder, found.fps), finger_figures(folder))
        yield (
            "  ours; finger by frames; by its clock",
            np.round([_ours(found.variability()), *clocks]).tolist(),
        )


def drawn(data, cache):
    for per_min in (6, 8, 12, 17, 24, 32, 40):
        for crf, shoulders in ((18, True), (28, True), (18, False)):
            face = Face(breaths_per_min=per_min, center=(0.5, 0.35), shoulders=shoulders)
            video = Video(face, duration_s=60, fps=15, seed=per_min)
            path = cache / "breathing" / f"{per_min}-{crf}-{shoulders}.mp4"
            write_once(path, lambda to, v=video, q=crf: v.write(to, crf=q))
            yield f"{per_min}, CRF {crf}, {shoulders=}", _breathing(rppg_torch.analyze(path))


def filmed(picture, camera, fps, seed):
    """Yield one picture as a moving camera sees it."""
    across, down, hz, jitter = camera
    rng, count = np.random.default_rng(seed), STILL_S * fps
    wander = signal.lfilter([0.3], [1, -0.95], rng.standard_normal((2, count)))
    wave = np.sin(2 * np.pi * hz * np.arange(count) / fps)
    path = np.array([[across], [down]]) * (wave + jitter * wander)
    height, width = picture.shape[:2]
    for frame, (x, y) in zip(ordinary.looped(picture, count, seed), path.T):
        yield cv2.getRectSubPix(frame, (width - 32, height - 32), (width / 2 + x, height / 2 + y))


def photographs(data, cache):
    """Yield `(subject, camera, path)`."""
    for index, subject in enumerate(UBFC_BREATHS):
        source = data / f"ubfc/subject{subject}/vid.mp4"
        picture = cv2.pyrDown(next(islice(ordinary.pictures(source), 30, None)))
        for name, camera in CAMERAS.items():
            frames = filmed(picture, camera, 15, subject)
            coding = {"fps": 15, "crf": 23, "keyframe_interval": (30, 60, 125, 45)[index % 4]}
            path = cache / "breathless" / f"{subject}-{name}.mp4"
            yield subject, name, write_once(path, lambda to, f=frames, c=coding: encode(to, f, **c))


def _summary(errors):
    errors = np.array(errors)
    given = np.isfinite(errors)
    return [
        f"{kept.sum()} of {len(kept)} given"
        + (
            f", RMS {np.mean(column[kept] ** 2) ** 0.5:.1f}, worst {np.abs(column[kept]).max():.1f}"
            if kept.any()
            else ""
        )
        for column, kept in zip(errors.T, given.T)
    ]


def sensors(data, cache):
    errors = []
    for path in sorted(data.glob("traces/face/*.rgb.csv")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        beats = np.loadtxt(str(path).replace(".rgb.", ".ref."), delimiter=",", skiprows=1)
        for start_s in np.arange(beats[0, 0], min(table[-1, 0], beats[-1, 0]) - PIECE_S, PIECE_S):
            piece, ecg = (
                x[(x[:, 0] >= start_s) & (x[:, 0] < start_s + PIECE_S)] for x in (table, beats)
            )
            found = rppg_torch.analyze_traces(piece[:, 1:].T, time_s=piece[:, 0]).variability()
            errors.append(_ours(found) - figures_of(60_000 / ecg[:, 1]))
    yield "face traces against an ECG: mean, SDNN, RMSSD", _summary(errors)
    for level in (0, 0.05, 0.15, 0.5, 1.5):
        errors = []
        for pulse, strap in fingertip.load(data):
            wave = fingertip.without_drift(pulse)
            noisy = wave + level * np.random.default_rng(0).standard_normal(len(wave))
            found = rppg_torch.analyze_traces(noisy, fps=fingertip.FPS).variability()
            errors.append(_ours(found) - figures_of(strap))
        yield f"fingertips against a strap, noise {level}", _summary(errors)


def swelling_correlation(data, cache, amplitude, crf):
    """Plant a pulse that swells and fades in the nearly lossless face's skin, and encode it once.

    The footage runs forth and back. Its own pulse, of about 0.003, stays in it.
    """
    source, fps = data / "webcam/source.mp4", 30
    time_s = np.arange(PIECE_S * fps) / fps
    size = amplitude * (1 + SWELL_DEPTH * np.sin(2 * np.pi * time_s / SWELL_S))

    def frames():
        x1, y1, x2, y2 = rppg_torch.track_faces(source).nanmedian(0).values[0].int().tolist()
        forth = [picture[y1 - 64 :, x1 - 64 :][:320, :320] for picture in ordinary.pictures(source)]
        oval = ((64 + (x2 - x1) / 2, 64 + (y2 - y1) / 2), (0.9 * (x2 - x1), 1.3 * (y2 - y1)), 0)
        head = cv2.ellipse(np.zeros(forth[0].shape[:2], np.uint8), oval, 255, -1)
        skin = cv2.inRange(cv2.cvtColor(forth[0], cv2.COLOR_RGB2YCrCb), *BLUISH_SKIN_YCRCB)
        skin = cv2.blur(skin & head, (9, 9)) / np.float32(255)
        wave = size * np.sin(2 * np.pi * 1.7 * time_s)
        for picture, value in zip(cycle(forth + forth[-2:0:-1]), wave):
            yield ordinary.with_blood(picture, skin[..., None], value)

    path = cache / "swelling" / f"{amplitude}-{crf}.mp4"
    write_once(path, lambda to: encode(to, frames(), fps=fps, crf=crf, preset="medium"))
    return np.corrcoef(rppg_torch.analyze(path).amplitude(), size)[0, 1]


def swelling(data, cache):
    for amplitude in (0.003, 0.006, 0.012):
        found = {crf: swelling_correlation(data, cache, amplitude, crf) for crf in (18, 23, 28)}
        yield (
            f"amplitude {amplitude}, r by CRF",
            {crf: round(float(r), 2) for crf, r in found.items()},
        )


def noise(data, cache):
    for path in sorted(data.glob("noise/*.avi")):
        yield path.name, _breathing(rppg_torch.analyze(path, roi="frame"))


FIGURES = (ubfc, drawn, sensors, swelling, noise)

if __name__ == "__main__":
    for figure in FIGURES:
        if figure.__name__ in sys.argv[3:] or not sys.argv[3:]:
            for label, value in figure(Path(sys.argv[1]), Path(sys.argv[2])):
                print(f"{label}: {value}", flush=True)

"""The remaining figures of the docs: python -m benchmarks.accuracy.figures DATA [NAME ...]"""

import sys
import tempfile
import time
from collections import defaultdict
from itertools import islice, product
from pathlib import Path

import av
import numpy as np
import torch

import rppg_torch
import rppg_torch.functional as F
from benchmarks.accuracy import fingertip, signals
from benchmarks.accuracy.cases import reference_rates, ubfc_reference
from rppg_torch.collection.inputs.finding import VIDEO_SUFFIXES
from rppg_torch.functional.methods import PLAIN_METHODS
from rppg_torch.sensors.references.files import read_reference
from rppg_torch.sensors.references.rates import REFERENCE_BAND_HZ
from rppg_torch.synthetic import Face, Video


def recordings(data):
    return sorted(data.glob("ubfc/*/vid.mp4"))


def rgb_frames(path, step=1):
    with av.open(str(path)) as container:
        for frame in islice(container.decode(video=0), 0, None, step):
            yield frame.to_ndarray(format="rgb24"), frame.time


def known_signals(data, scratch):
    yield "Rustand's mixture, least |r|", [signals.rustand_recovery(f) for f in (F.jade, F.fastica)]
    for name in (
        "inverse_cwt_error",
        "amplitude_correlation",
        "delay_error_ms",
        "breathing_error",
        "map_overlap",
    ):
        yield name, getattr(signals, name)()
    yield "fingertip mean interval and RMSSD, ms", fingertip.beat_errors(data)


def synthetic_video(data, scratch):
    people = [Face(bpm=bpm, center=(x, 0.5)) for bpm, x in ((58, 0.18), (84, 0.5), (121, 0.82))]
    path = Video(*people, size=(240, 560)).write(scratch / "three.mp4")
    yield "three people", [round(found.bpm, 2) for found in rppg_torch.analyze_each(path)]
    errors = []
    for bpm in range(50, 181, 10):
        path = Video(Face(bpm=bpm), duration_s=7, fps=10, seed=bpm).write(scratch / "short.mp4")
        errors.append(rppg_torch.analyze(path, method="grid").bpm - bpm)
    yield "grid, 7 s at 10 fps, RMSE", np.sqrt(np.mean(np.square(errors)))


def real_waveforms(data, scratch):
    for path in recordings(data):
        found = rppg_torch.analyze(path)
        ppg = torch.from_numpy(read_reference(path.with_name("ground_truth.txt")).values).float()
        ours, theirs = found.amplitude()[: len(ppg)], F.pulse_amplitude(ppg, fps=found.fps)
        r = np.corrcoef(ours, theirs[: len(ours)])[0, 1]
        yield (path.parent.name, f"amplitude r {r:.2f}")


def every_window(data, scratch):
    """Score each window against the PPG's spectral peak, however unclear that is."""
    errors = []
    for video in sorted(data.glob("ubfc/*/vid.mp4")):
        found, ppg = (
            rppg_torch.analyze(video),
            read_reference(video.with_name("ground_truth.txt")).values,
        )
        wave = F.bandpass(torch.from_numpy(ppg), fps=found.fps, band_hz=REFERENCE_BAND_HZ)
        for center_s, bpm in zip(found.windows.time_s.tolist(), found.windows.bpm.tolist()):
            part = wave[round((center_s - 5) * found.fps) : round((center_s + 5) * found.fps)]
            errors.append(abs(bpm - F.heart_rate(part, fps=found.fps, band_hz=REFERENCE_BAND_HZ)))
    yield "windows; their MAE", (len(errors), float(np.mean(errors)))


def tracked_pos(data, scratch):
    """The strongest of the classic baselines: POS, with a tracker in place of each peak."""
    freqs_hz, errors = torch.arange(39, 241) / 60, {False: [], True: []}
    for path, every_frame in product(recordings(data), errors):
        found = rppg_torch.analyze(path, method="pos", every_frame=every_frame)
        power = F.spectrogram(found.pulse, fps=found.fps, window_s=10, hop_s=1, freqs_hz=freqs_hz)
        bpm = F.track_ridge(power, freqs_hz=freqs_hz, hop_s=1).numpy()
        centers_s = 5 + np.arange(len(bpm)) * round(found.fps) / found.fps
        truth = reference_rates(*ubfc_reference(path), centers_s, 10)
        errors[every_frame] += list(np.abs(bpm - truth)[np.isfinite(truth)])
    for every_frame, error in errors.items():
        figures = np.mean(error), np.sqrt(np.mean(np.square(error))), np.less_equal(error, 5).mean()
        yield f"pos through track_ridge, {every_frame=}: MAE, RMSE, within 5", figures


def live(data, scratch):
    errors, reliable, spent, frames, first = [], [], 0.0, 0, 0.0
    for path in recordings(data):
        meter, estimates = rppg_torch.Live(), []
        for frame, time_s in rgb_frames(path):
            start = time.perf_counter()
            estimates.append(meter.update(frame, time_s))
            spent, frames = spent + time.perf_counter() - start, frames + 1
        ppg, fps = (
            read_reference(path.with_name("ground_truth.txt")).values,
            (len(estimates) - 1) / time_s,
        )
        estimates = list(filter(None, estimates))
        first = max(first, next(each.time_s for each in estimates if np.isfinite(each.bpm)))
        ends = np.array([each.time_s for each in estimates])
        truth = reference_rates(np.arange(len(ppg)) / fps, ppg, ends - 5, 10)
        errors += [abs(each.bpm - bpm) for each, bpm in zip(estimates, truth) if np.isfinite(bpm)]
        reliable += [each.reliable for each, bpm in zip(estimates, truth) if np.isfinite(bpm)]
    errors, reliable = np.nan_to_num(errors, nan=30), np.array(reliable)
    yield "first estimate, s; ms a frame", (first, 1000 * spent / frames)
    yield "MAE; reliable; their MAE", (errors.mean(), reliable.mean(), errors[reliable].mean())


def stored_scans(data, scratch):
    """The share of windows in which a scan's file is within 0.1 bpm of its video."""
    agree, megabytes = defaultdict(list), []
    for path in sorted(path for path in data.rglob("*") if path.suffix in VIDEO_SUFFIXES):
        is_patch = path.parent.name == "noise" or path.stem == "wrist"
        try:
            scan = rppg_torch.scan(path, rois=["frame" if is_patch else "face"])
        except rppg_torch.RppgError:  # It is too short, or has no face that can be found.
            continue
        scan.save(scratch / "scan")
        megabytes.append((scratch / "scan").stat().st_size / 1e6 / float(scan.time_s[-1] / 60))
        for method in PLAIN_METHODS:  # A scan in memory is what `analyze` makes of a video.
            exact, stored = (rppg_torch.analyze(x, method=method) for x in (scan, scratch / "scan"))
            errors = (stored.windows.bpm - exact.windows.bpm)[exact.windows.bpm.isfinite()]
            agree[method] += (errors.abs() <= 0.1).tolist()
    yield "videos, windows", (len(megabytes), len(agree["auto"]))
    yield from ((method, round(np.mean(marks), 3)) for method, marks in agree.items())
    yield "MB a minute: median, most", np.percentile(megabytes, [50, 100]).round(2)


FIGURES = (
    known_signals,
    synthetic_video,
    real_waveforms,
    every_window,
    tracked_pos,
    live,
    stored_scans,
)


def print_figures(figures):
    """Run those that the command line names, or all."""
    for figure in figures:
        if figure.__name__ in sys.argv[2:] or not sys.argv[2:]:
            with tempfile.TemporaryDirectory() as temporary:
                for label, value in figure(Path(sys.argv[1]), Path(temporary)):
                    print(f"{label}: {value}", flush=True)


if __name__ == "__main__":
    print_figures(FIGURES)

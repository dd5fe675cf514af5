"""Every recording of the harder benchmark, read to traces, with its true rates."""

import dataclasses
import multiprocessing
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np
import torch

import rppg_torch.functional as F
from benchmarks.accuracy import conditions, everyday, fingertip, lights, ordinary, rhythms
from rppg_torch._core.timing import even
from rppg_torch.functional.estimator import CLOCK_FPS, EvenClock, Traces, waveform_traces
from rppg_torch.functional.estimator.rate import layout
from rppg_torch.pipeline.clocking.given_traces import clock_traces
from rppg_torch.pipeline.settings import Settings
from rppg_torch.pipeline.sources import read_source
from rppg_torch.sensors.references.contact import Contact
from rppg_torch.sensors.references.files import read_reference
from rppg_torch.sensors.references.rates import window_rates

HUMAN_BPM, MONKEY_BPM = (39, 240), (90, 300)
SAMPLES_A_SECOND = round(CLOCK_FPS)


@dataclasses.dataclass
class Case:
    condition: str
    source: str  # the lab or collection that it comes from; "drawn" for synthetic faces
    name: str
    traces: Traces
    truth: np.ndarray  # for each window: NaN if there is no trusted reference, 0 for no pulse
    band_bpm: tuple = HUMAN_BPM


def reference_rates(time_s, ppg, centers_s, window_s):
    return window_rates(Contact(Path("a finger"), time_s, ppg), centers_s, window_s)


def centers(traces):
    return layout.tracker_windows(traces.timing).centers_s(torch.empty(0)).numpy()


def read(path, roi="face"):
    return read_source(path, Settings(rois=(roi,)), threads=1).regions[0].traces


def from_frames(video, fps):
    return read_source(video, Settings(fps=fps)).regions[0].traces


def in_grey(case):
    """Return a case as a camera with no colour would have seen it."""

    def luma(colors):
        return (torch.tensor([[0.299, 0.587, 0.114]]) @ colors).expand_as(colors)

    traces = case.traces
    changed = {"cells": {"auto": luma(traces.cells["auto"])}, "light": luma(traces.light)}
    traces = dataclasses.replace(traces, color=luma(traces.color[..., None])[..., 0], **changed)
    return dataclasses.replace(case, condition="grey", traces=traces)


def constant(condition, source, path, bpm, **reading):
    traces = read(path, **reading)
    return Case(condition, source, path.stem, traces, np.full(len(centers(traces)), float(bpm)))


def with_reference(condition, source, path, time_s, ppg, **reading):
    traces = read(path, **reading)
    truth = reference_rates(time_s, ppg, centers(traces), layout.WINDOW_S)
    name = path.parent.name if path.stem == "vid" else path.stem
    return Case(condition, source, name, traces, truth)


def ubfc_reference(video):
    ppg = read_reference(video.with_name("ground_truth.txt")).values
    with av.open(str(video)) as container:
        return np.arange(len(ppg)) / float(container.streams.video[0].average_rate), ppg


def ubfc_rates(video, traces):
    return reference_rates(*ubfc_reference(video), centers(traces), layout.WINDOW_S)


def ubfc_cases(video, seed, cache):
    time_s, ppg = ubfc_reference(video)
    for condition, path, start_s in conditions.real(video, cache):
        yield with_reference(condition, "UBFC", path, time_s - start_s, ppg)
    for condition, path in conditions.stills(video, cache, seed):
        yield constant(condition, "stills", path, 0)
    for condition, path in ordinary.machine_rhythms(video, cache, seed):
        if "no pulse" in condition:
            yield constant(condition, "stills", path, 0)
        else:
            yield with_reference(condition, "UBFC", path, time_s, ppg)


def everyday_cases(video, seed, cache):
    for condition, frames, fps in everyday.faces(video, 100 + seed):
        traces = from_frames(frames, fps)
        yield Case(condition, "UBFC", video.parent.name, traces, ubfc_rates(video, traces))
    for condition, path in everyday.photographs(video, cache, seed):
        yield constant(condition, "stills", path, 0)


def talking_cases(source, seed):
    for frames, fps, bpm in everyday.talking(source, 100 + seed):
        traces = from_frames(frames, fps)
        truth = mean_beat_rates(np.arange(len(bpm)) / fps, bpm, centers(traces))
        yield Case("planted on someone talking", "talking", source.stem, traces, truth)


def light_cases(source, seed, cache):
    lab = "stills" if source.stem == "vid" else "other stills"
    for condition, video, fps in lights.of_picture(source, cache, seed):
        traces = from_frames(video, fps)
        yield Case(condition, lab, source.stem, traces, 0 * centers(traces))
    if source.stem == "vid":
        traces = from_frames(*lights.of_recording(source, seed))
        truth = ubfc_rates(source, traces)
        yield Case("light on the person", "UBFC", source.parent.name, traces, truth)


def rhythm_cases(seed=0):
    for condition, values, truth in rhythms.drawn(seed=seed):
        traces = clock_traces(condition, values, rhythms.TIME_S, Settings()).traces
        if np.ndim(truth):
            truth = mean_beat_rates(truth[1:], 60 / np.diff(truth), centers(traces))
        yield Case(condition, "rhythms", condition, traces, truth + 0 * centers(traces))


def drawn_cases(cache):
    for condition, path, video in conditions.synthetic(cache):
        traces = read(path)
        truth = np.interp(centers(traces), video.time_s, video.bpm[0])
        yield Case(condition, "drawn", path.stem, traces, truth * ("no pulse" not in condition))
    for path, bpm in ordinary.steady(cache):
        yield constant("a beat every so many frames", "drawn", path, bpm)
    for path, bpm in ordinary.out_of_band(cache):
        yield constant("outside the band", "drawn", path, bpm)


def resting_cases(data, cache):
    table = partial(np.loadtxt, delimiter=",", skiprows=1)
    time_s, ppg = table(data / "webcam/BVP.csv").T
    time_s -= table(data / "webcam/frames_timestamp.csv")[0, 1]
    for condition, person, path in ordinary.resting(data, cache):
        if person == "webcam":
            yield with_reference(condition, "resting", path, time_s, ppg)
        else:
            yield constant(condition, "resting", path, ordinary.MODEL_LABELLED_BPM[person])


def field_cases(data, cache):
    for path in sorted(data.glob("noise/*.avi")):
        yield constant("no pulse, field noise", "field", path, 0, roi="frame")
    for path, pulse in ordinary.planted(data, cache):
        time_s = np.arange(len(pulse)) / fingertip.FPS
        yield with_reference("planted under real motion", "planted", path, time_s, pulse)


def mean_beat_rates(beat_s, bpm, centers_s):
    inside = np.abs(centers_s[:, None] - beat_s) <= layout.WINDOW_S / 2
    return inside.sum(1) / np.where(inside.any(1), inside @ (1 / bpm), np.nan)


def trace_cases(data, kinds="*"):
    for path in sorted(data.glob(f"traces/{kinds}/*.rgb.csv")):
        kind, name = path.parent.name, path.name.partition(".")[0]
        table = np.genfromtxt(path, delimiter=",", skip_header=1)
        traces = clock_traces(name, table[:, 1:].T, table[:, 0], Settings()).traces
        beats = np.loadtxt(path.with_name(f"{name}.ref.csv"), delimiter=",", skiprows=1)
        truth = mean_beat_rates(*beats.T, centers(traces))
        band_bpm = MONKEY_BPM if kind == "monkey" else HUMAN_BPM
        yield Case(f"traces, {kind}", f"{kind} traces", name, traces, truth, band_bpm)


def noise_waveforms():
    """Yield what a network that has found no pulse might give to `track_rate`."""
    generator = torch.Generator().manual_seed(0)
    kinds = {
        "white noise": lambda noise: noise,
        "drift": lambda noise: noise.cumsum(-1),
        "drift, band-passed": lambda noise: F.bandpass(noise.cumsum(-1), fps=CLOCK_FPS),
        "noise of 45 to 150 bpm": partial(F.bandpass, fps=CLOCK_FPS, band_hz=(0.75, 2.5), order=2),
    }
    for kind, shape in kinds.items():
        for samples in [300] * 60 + [600] * 30 + [1800] * 10:
            signal = shape(torch.randn(1, samples, generator=generator))
            traces = waveform_traces(EvenClock(even(CLOCK_FPS, samples)), signal)
            yield Case(f"no pulse, {kind}", "waveforms", kind, traces, 0 * centers(traces))


def pieces(case, length_s, step_s=None):
    """Yield parts of a case, each to be measured with nothing around it."""
    windows = length_s - round(layout.WINDOW_S) + 1
    for start in range(0, len(case.truth) - windows + 1, step_s or length_s):
        timing = even(CLOCK_FPS, SAMPLES_A_SECOND * length_s)
        yield dataclasses.replace(
            case,
            condition=f"{case.condition}, {length_s} s alone",
            traces=case.traces.part(SAMPLES_A_SECOND * start, timing),
            truth=case.truth[start : start + windows],
        )


def one_thread():
    torch.set_num_threads(1)
    cv2.setNumThreads(1)


def _collect(make):
    return list(make())


def load(data, cache):
    """Return the whole recordings. Videos that are missing from `cache` are written."""
    videos = sorted(data.glob("ubfc/*/vid.mp4"))
    jobs = [partial(ubfc_cases, video, seed, cache) for seed, video in enumerate(videos)]
    jobs += [partial(everyday_cases, video, seed, cache) for seed, video in enumerate(videos)]
    talkers = enumerate(sorted(data.glob("talking/*")))
    jobs += [partial(talking_cases, source, seed) for seed, source in talkers]
    pictured = enumerate([*videos, *sorted(data.glob("talking/*"))])
    jobs += [partial(light_cases, source, seed, cache) for seed, source in pictured]
    jobs += [partial(make, data, cache) for make in (resting_cases, field_cases)]
    jobs += [partial(drawn_cases, cache), partial(trace_cases, data), rhythm_cases]
    torch.multiprocessing.set_sharing_strategy("file_system")  # not a descriptor for each tensor
    with multiprocessing.get_context("fork").Pool(initializer=one_thread) as pool:
        found = [case for group in pool.imap(_collect, jobs) for case in group]
    return found + [in_grey(case) for case in found if case.condition in ("original", "resting")]

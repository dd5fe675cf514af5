"""From scans to measurements, as batched tensor programs on one device."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from rppg_torch.functional._maps import MAP_BAND_HZ, pulsatility_map
from rppg_torch.functional._methods import FOREHEAD, METHODS, method_pulse
from rppg_torch.functional._series import moving_mean
from rppg_torch.pipeline import belief, evidence, rates
from rppg_torch.pipeline.advice import advise
from rppg_torch.pipeline.clock import CLOCK_FPS
from rppg_torch.pipeline.measurement import Measurement, PulseMap, Windows
from rppg_torch.pipeline.scanning import Scan
from rppg_torch.pipeline.settings import Settings

RELIABLE_CONFIDENCE = 0.9
RELIABLE_PRESENT = 0.75  # of a window
RELIABLE_SHARE = 0.5  # of the measured windows, for the whole to be reliable
TRACKER_SIGMA_BPM = 0.5  # softens the edge of "agrees with the tracker"
BATCH_SAMPLES = 2**15  # bounds a batch's memory


def _groups(scans: list[Scan], length: Callable[[Scan], int]) -> Iterator[list[int]]:
    """Yield the indices of scans that can share a batch."""
    groups = defaultdict(list)
    for index, scan in enumerate(scans):
        groups[length(scan)].append(index)
    for samples, indices in groups.items():
        size = max(BATCH_SAMPLES // samples, 1)
        yield from (indices[start : start + size] for start in range(0, len(indices), size))


def _track(scans: list[Scan], device: torch.device) -> dict[int, tuple[Tensor, Tensor]]:
    """Return each scan's `auto` pulse, and its rate and confidence `(2, windows)`, on the CPU."""
    tracked = {}
    for group in _groups(scans, evidence.padded_length):
        found = evidence.weigh([scans[index] for index in group], device)
        believed = belief.believe(found)
        ridges = torch.stack([believed.bpm, believed.confidence() * found.measured], 1)
        for index, pulse, ridge in zip(group, found.pulse.cpu(), ridges.cpu()):
            samples = scans[index].clock.samples
            count = len(rates.centers_s(samples, evidence.WINDOW_S, evidence.HOP_S))
            tracked[index] = pulse[:samples], ridge[:, :count]
    return tracked


def _windows(
    scan: Scan, method: str, power: Tensor, ridge: Tensor, window_s: float, hop_s: float
) -> Windows:
    """Read the rates. Any method is believed only as far as it agrees with `auto`'s evidence."""
    samples = scan.clock.samples
    present = evidence.presence(scan.present, window_s, hop_s)
    measured = present >= min(evidence.MIN_PRESENT, float(present.max()))
    tracked, confidence = rates.rewindow(ridge, samples, window_s, hop_s)
    bpm = torch.full_like(tracked, math.nan)
    if method != "auto":
        bpm[measured] = rates.peak_rates(METHODS[method], power[measured], scan.top_hz, hop_s)
    elif (window_s, hop_s) == (evidence.WINDOW_S, evidence.HOP_S):
        bpm[measured] = tracked[measured]
    else:
        bpm[measured] = belief.peak_near(power, evidence.rate_grid(power), tracked)[measured]
    agrees = torch.sigmoid((belief.RIGHT_BPM - (bpm - tracked).abs()) / TRACKER_SIGMA_BPM)
    confidence = (confidence * agrees).nan_to_num()
    reliable = (confidence >= RELIABLE_CONFIDENCE) & (present >= RELIABLE_PRESENT)
    return Windows(rates.centers_s(samples, window_s, hop_s), bpm, confidence, reliable)


def _trace(scan: Scan) -> Tensor:
    trace = (scan.skin @ scan.traces["auto"].flatten(0, 1).flatten(1)).view(3, -1)
    if scan.light is None:
        return trace
    return trace * (scan.light.mean(-1, keepdim=True) - scan.light).exp()


def _boxes(scan: Scan) -> Tensor:
    if scan.roi != "forehead":
        return scan.boxes
    corner, size = scan.boxes[:2].repeat(2, 1), (scan.boxes[2:] - scan.boxes[:2]).repeat(2, 1)
    return corner + size * torch.tensor(FOREHEAD).unsqueeze(-1)


def _map(scan: Scan, reference: Tensor | None, device: torch.device) -> PulseMap | None:
    if scan.greens is None or scan.picture is None:
        return None
    if reference is not None:  # at an even size, so that a burst of motion cannot draw the map
        reference = reference * (moving_mean(reference.square(), round(CLOCK_FPS)) + 1e-14).rsqrt()
    band_hz = (MAP_BAND_HZ[0], min(MAP_BAND_HZ[1], scan.top_hz))
    found = pulsatility_map(
        scan.greens.to(device), fps=CLOCK_FPS, band_hz=band_hz, reference=reference
    )
    pulse = scan.clock.give(found.pulse.cpu(), scan.present, 0)
    return PulseMap(found.power.cpu(), found.phase.cpu(), found.level.cpu(), pulse, scan.picture)


def _measurement(
    scan: Scan, method: str, pulse: Tensor, windows: Windows, window_s: float, device: torch.device
) -> Measurement:
    measured = windows.bpm.isfinite()
    reliable = bool(windows.reliable.sum() >= RELIABLE_SHARE * measured.sum())
    clock = scan.clock
    return Measurement(
        bpm=float(windows.bpm[windows.reliable if reliable else measured].quantile(0.5)),
        reliable=reliable,
        source=scan.name,
        method=method,
        fps=float(clock.video_fps),
        window_s=min(float(window_s), clock.samples / CLOCK_FPS),
        pulse=clock.give(pulse, scan.present, 0),
        boxes=clock.give(_boxes(scan), scan.present, math.nan).T.contiguous(),
        trace=clock.give(_trace(scan), scan.present, math.nan),
        windows=windows,
        advice=() if reliable else advise(scan),
        warnings=tuple(scan.warnings),
        map=_map(scan, pulse if reliable else None, device),
    )


@torch.no_grad()
def estimate(
    scans: list[Scan], settings: Settings, device: torch.device
) -> list[list[Measurement]]:
    """Return, for each scan, a measurement by each method of `settings`."""
    tracked, options, hop_s = _track(scans, device), settings.options or {}, settings.hop_s
    results: list[list[Measurement]] = [[] for _ in scans]
    for name in settings.methods:
        method = METHODS[name]
        window_s = settings.window_s or method.window_s
        for group in _groups(scans, lambda scan: scan.clock.samples):
            if name == "auto":
                cells = pulses = torch.stack([tracked[index][0] for index in group])
            else:
                cells = torch.stack([scans[index].traces[name] for index in group]).to(device)
                pulses = method_pulse(method, cells, CLOCK_FPS, options)
            powers = rates.window_powers(method, cells, pulses, window_s, hop_s, options)
            for index, pulse, power in zip(group, pulses.cpu(), powers.cpu()):
                scan = scans[index]
                windows = _windows(scan, name, power, tracked[index][1], window_s, hop_s)
                results[index].append(_measurement(scan, name, pulse, windows, window_s, device))
    return results

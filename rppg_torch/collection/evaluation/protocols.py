"""The ways of setting a measurement beside its reference: by windows, or as a whole."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch

from rppg_torch._core.checks import check_choice
from rppg_torch._core.options import MIN_DURATION_S, PULSE_BAND_BPM, Band
from rppg_torch.collection.evaluation import toolbox
from rppg_torch.collection.evaluation.metrics import Estimates
from rppg_torch.errors import RppgError
from rppg_torch.functional import snr
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.sensors.references import rates
from rppg_torch.sensors.references.contact import EDGE_S, Contact, Reference
from rppg_torch.sensors.tables.sensor_table import USUAL_FPS
from rppg_torch.video.reader import MAX_DURATION_S, Span

ProtocolName = Literal["windows", "video", "toolbox"]
SAME_BPM = 5.0  # a whole recording's peak has the measurement's confidence if it is this near


def _apart(contact: Contact, duration_s: float) -> RppgError:
    return RppgError(
        f"{contact.path} runs from {contact.time_s[0]:.1f} to {contact.time_s[-1]:.1f} s, and "
        f"covers too little of the video's {duration_s:.1f} s; check its clock"
    )


def _by_window(found: Measurement, reference_bpm: np.ndarray) -> Estimates:
    fps, windows, count = found.fps, found.windows, len(found.pulse)
    length = min(round(found.window_s * fps), count)
    starts = (windows.time_s * fps - length / 2).round().long().clamp(0, count - length)
    pieces = found.pulse.unfold(0, length, 1)[starts]
    ratio = (
        snr(pieces, fps=fps, bpm=torch.from_numpy(np.nan_to_num(reference_bpm))).double().numpy()
    )
    bpm = windows.bpm.double().numpy()
    return Estimates(
        time_s=windows.time_s.double().numpy(),
        reference_bpm=reference_bpm,
        bpm=bpm,
        confidence=windows.confidence.double().numpy(),
        reliable=windows.reliable.numpy(),
        snr_db=np.where(np.isfinite(bpm + reference_bpm), ratio, math.nan),
    )


def _one_rate(
    found: Measurement, span_s: Band, reference_bpm: float, bpm: float, snr_db: float
) -> Estimates:
    agrees = abs(bpm - found.bpm) <= SAME_BPM
    trust = found.confidence * agrees, found.reliable and agrees
    row = (sum(span_s) / 2, reference_bpm, bpm, *trust, snr_db)
    return Estimates(*(np.array([value]) for value in row))


def _as_whole(found: Measurement, span_s: Band, reference_bpm: float, band_hz: Band) -> Estimates:
    pulse = found.pulse[slice(*(round(edge * found.fps) for edge in span_s))].double()
    bpm = rates.spectral_peak(pulse.numpy(), found.fps, band_hz)
    ratio = float(snr(pulse, fps=found.fps, bpm=torch.tensor(reference_bpm, device="cpu")))
    return _one_rate(found, span_s, reference_bpm, bpm, ratio)


def _span_s(contact: Contact, duration_s: float) -> Band:
    return max(contact.time_s[0], 0), min(contact.time_s[-1], duration_s)


def _filtered(found: Measurement, contact: Contact, band_hz: Band) -> list[np.ndarray]:
    """Return the pulse as its method gave it, and the reference, through the Toolbox's filter."""
    pulse = found.pulse.double().numpy() if found._unfiltered is None else found._unfiltered
    time_s, is_known = np.arange(len(pulse)) / found.fps, np.isfinite(pulse)
    shared_s = time_s[
        (time_s > contact.time_s[0] - EDGE_S) & (time_s < contact.time_s[-1] + EDGE_S)
    ]
    if len(shared_s) < toolbox.LEAST_SAMPLES:
        raise _apart(contact, len(pulse) / found.fps)
    both = np.interp(shared_s, time_s[is_known], pulse[is_known]), contact.at(shared_s)
    return [toolbox.filtered(wave, found.fps, band_hz) for wave in both]


def _as_toolbox(found: Measurement, contact: Contact, span_s: Band, band_hz: Band) -> Estimates:
    pulse, label = _filtered(found, contact, band_hz)
    if contact.is_rate:
        reference_bpm = rates.whole_rate(contact, *span_s, band_hz)
    else:
        reference_bpm = toolbox.peak_bpm(label, found.fps, band_hz)
    ratio = toolbox.snr_db(pulse, found.fps, reference_bpm, band_hz)
    bpm = toolbox.peak_bpm(pulse, found.fps, band_hz)
    return _one_rate(found, span_s, reference_bpm, bpm, ratio)


@dataclass(frozen=True)
class Protocol:
    name: ProtocolName
    window_s: float
    hop_s: float
    band_bpm: Band

    def __post_init__(self) -> None:
        check_choice("protocol", self.name, get_args(ProtocolName))

    @property
    def _toolbox_hz(self) -> Band:
        is_default = self.band_bpm == PULSE_BAND_BPM
        return toolbox.BAND_HZ if is_default else rates.reference_band(self.band_bpm)

    def compare(self, contact: Contact, measurements: list[Measurement]) -> list[Estimates]:
        """Return the estimates of each method, which all measured the same video."""
        first, band_hz = measurements[0], rates.reference_band(self.band_bpm)
        duration_s = len(first.pulse) / first.fps
        if self.name == "windows":
            centers_s = first.windows.time_s.numpy()
            if not rates.covered_windows(contact, centers_s, first.window_s).any():
                raise _apart(contact, duration_s)
            by_window = rates.window_rates(contact, centers_s, first.window_s, band_hz)
            found = [_by_window(each, by_window) for each in measurements]
        elif np.diff(span_s := _span_s(contact, duration_s)) < MIN_DURATION_S / 2:
            raise _apart(contact, duration_s)
        elif self.name == "toolbox":
            found = [_as_toolbox(x, contact, span_s, self._toolbox_hz) for x in measurements]
        else:
            bpm = rates.whole_rate(contact, *span_s, band_hz)
            found = [_as_whole(x, span_s, bpm, band_hz) for x in measurements if math.isfinite(bpm)]
        if not found or np.isnan(found[0].reference_bpm).all():
            raise RppgError(f"{contact.path} has no clear pulse during the video; check the sensor")
        return found

    def check_part(self, part: Span) -> None:
        if self.name != "windows" and part != Span():
            raise ValueError(
                f"the protocol {self.name} scores whole recordings, and the list names parts; use "
                "the protocol windows, or drop start_s and stop_s"
            )

    def within(self, estimates: Estimates, part: Span) -> Estimates:
        """Keep the windows that lie wholly in a part of their recording."""
        self.check_part(part)
        reach_s = self.window_s / 2 - 1e-3
        first_s, last_s = part.start_s + reach_s, (part.stop_s or math.inf) - reach_s
        kept = (estimates.time_s >= first_s) & (estimates.time_s <= last_s)
        return Estimates(*(values[kept] for values in vars(estimates).values()))

    def macc(self, contact: Contact, found: Measurement) -> float:
        """It is the same under every protocol."""
        return (
            math.nan
            if contact.is_rate
            else toolbox.macc(*_filtered(found, contact, self._toolbox_hz))
        )

    def unmeasured(self, reference: Reference, fps: float | None) -> Estimates:
        """Return the windows that a failed recording is charged for."""
        if reference.time_s is None:
            if self.name == "windows":
                return Estimates.missing(np.empty(0), np.empty(0))
            count = len(reference.values)  # its video is lost, so the usual frame rate has to do
            reference = reference._replace(time_s=np.arange(count) / (fps or USUAL_FPS))
        contact, band_hz = reference.during(None), rates.reference_band(self.band_bpm)
        end_s = min(max(contact.time_s[-1], MIN_DURATION_S), MAX_DURATION_S)
        if self.name != "windows":
            bpm = rates.whole_rate(contact, 0, end_s, band_hz)
            return Estimates.missing(np.array([end_s / 2]), np.array([bpm]))
        centers_s = np.arange(self.window_s / 2, end_s - self.window_s / 2, self.hop_s)
        by_window = rates.window_rates(contact, centers_s, self.window_s, band_hz)
        return Estimates.missing(centers_s, by_window)

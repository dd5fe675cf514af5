"""Scoring networks on a data set's own pictures, which a cache holds without any decoding."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from rppg_torch.collection.datasets.clips import ClipDataset
from rppg_torch.collection.datasets.face_cache import Faces
from rppg_torch.collection.datasets.layouts import Recording
from rppg_torch.collection.evaluation.waveforms import measure_waveform
from rppg_torch.collection.runs.outcome import Failure
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.frames.crops import CropStream
from rppg_torch.pipeline.inference import Inference, Network, make_networks
from rppg_torch.pipeline.measurement import Measurement
from rppg_torch.pipeline.settings import Settings

READ_FRAMES = 512  # at a time


def labelled_faces(clips: ClipDataset, settings: Settings) -> list[tuple[Recording, Faces]]:
    """Return the recordings that can be scored, if the methods can take their pictures."""
    found = [(each.recording, each.faces) for each in clips._videos if each.recording.reference]
    if not found:
        raise ValueError("this data set has no references to score against; build one that has")
    if settings.rotate:
        raise ValueError("a data set's pictures are upright already, so give no rotate")
    if settings.named_methods:
        raise ValueError(
            f"{settings.named_methods[0]} needs whole frames, which a data set does not keep; give "
            "a CustomMethod as methods, or evaluate the data set's source"
        )
    cropping = found[0][1].cropping
    for method in settings.custom_methods:
        if (method.size, method.margin) != (cropping.size, cropping.margin):
            raise ValueError(
                f"the data set has size={cropping.size} and margin={cropping.margin:g}; "
                f"give the method {method.name} the same"
            )
    return found


def _waveforms(faces: Faces, networks: dict[str, Network]) -> Iterator[np.ndarray]:
    """Yield each network's pulse at the video's frames."""
    time_s, is_seen = faces.frames.time_s, np.isfinite(faces.frames.boxes[:, 0])
    inference = Inference(networks, str(faces.video))
    streams = [CropStream(0, network.method, inference.add) for network in networks.values()]
    for start in range(0, len(time_s), READ_FRAMES):
        part = slice(start, min(start + READ_FRAMES, len(time_s)))
        if (seen := is_seen[part]).any():
            pictures = faces.read(range(part.start, part.stop))[torch.from_numpy(seen)]
            for stream in streams:
                stream.add(time_s[part][seen], pictures)
    for stream in streams:
        stream.flush()
        pulse = inference.pulse(0, stream.method.name, time_s[-1] + 1 / stream.method.fps)
        yield np.interp(time_s, np.arange(len(pulse)) / stream.method.fps, pulse)


def measurer(
    settings: Settings, device: torch.device
) -> Callable[[Faces], list[Measurement] | Failure]:
    networks = make_networks(settings.custom_methods, device)
    reading = Settings(window_s=settings.window_s, hop_s=settings.hop_s, band_bpm=settings.band_bpm)

    def measure(faces: Faces) -> list[Measurement] | Failure:
        name, time_s = str(faces.video), faces.frames.time_s
        try:
            return [measure_waveform(name, x, time_s, reading) for x in _waveforms(faces, networks)]
        except RppgError as error:
            return Failure(str(error), True)

    return measure

"""Running a `CustomMethod` on overlapping clips, and joining its results into a waveform."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from rppg_torch._system.devices import CPU
from rppg_torch.errors import RppgError
from rppg_torch.pipeline.clocking.result import Clocked
from rppg_torch.pipeline.custom import CustomMethod
from rppg_torch.pipeline.frames.crops import Crops
from rppg_torch.pipeline.limits import is_long_enough


class MethodError(RppgError):
    """A user's method raised an exception, which is this one's cause."""


class ResultError(RppgError, ValueError):
    """A user's method returned something other than a pulse."""


@contextmanager
def _evaluating(function: object) -> Iterator[None]:
    training = []
    if isinstance(function, nn.Module):
        training = [module for module in function.modules() if module.training]
        function.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module in training:
            module.training = True


class Network:
    """A method on its device. A Module is copied there, unless that would take it off a GPU."""

    def __init__(self, method: CustomMethod, device: torch.device) -> None:
        self.method, self._function, self._device = method, method.function, device
        if isinstance(module := method.function, nn.Module):
            own = next((x.device for x in chain(module.parameters(), module.buffers())), device)
            if device == CPU:
                self._device = own
            elif own != device:
                self._function = copy.deepcopy(module).to(device)

    def __call__(self, clips: Tensor, source: str) -> np.ndarray:
        name, expected = self.method.name, tuple(clips.shape[:2])
        try:
            with _evaluating(self._function):
                pulse = self._function(clips.to(self._device))
        except Exception as error:
            cause = " ".join(str(error).split())[:300]
            raise MethodError(
                f"the method {name} raised {type(error).__name__} on {source} ({cause}); it is "
                f"given clips of shape {tuple(clips.shape)}"
            ) from error
        if isinstance(pulse, np.ndarray) and pulse.dtype.kind in "fiu":
            pulse = torch.from_numpy(pulse.astype(float))
        if not isinstance(pulse, Tensor) or pulse.shape != expected or pulse.is_complex():
            got = type(pulse).__name__
            if isinstance(pulse, Tensor):
                got = "complex " * pulse.is_complex() + f"shape {tuple(pulse.shape)}"
            raise ResultError(
                f"the method {name} returned {got} for clips of shape {tuple(clips.shape)}; it "
                f"must return a tensor of shape (B, T), here {expected}"
            )
        return pulse.detach().cpu().double().numpy()


class _Waveform:
    """One region's clips: cut as its pictures arrive, and run when they fill a batch."""

    def __init__(self, network: Network, source: str) -> None:
        self._network, self._source = network, source
        self._length = network.method.clip_frames
        self._pictures: list[Tensor] = []  # the latest of this stay in view, a clip at most
        self._end = self._fresh = 0  # the tick after them, and how many no clip has had yet
        self._waiting: list[tuple[int, list[Tensor]]] = []
        self._pieces: list[tuple[int, np.ndarray]] = []

    def add(self, crops: Crops) -> None:
        if crops.first_tick != self._end:
            self._end_stay()
            self._end = crops.first_tick
        for picture in crops.pictures:
            self._pictures.append(picture)
            del self._pictures[: -self._length]
            self._end, self._fresh = self._end + 1, self._fresh + 1
            if len(self._pictures) == self._length and self._fresh >= self._length // 2:
                self._cut()

    def _cut(self) -> None:
        self._waiting.append((self._end - len(self._pictures), [*self._pictures]))
        self._fresh = 0
        if len(self._waiting) == self._network.method.batch_size:
            self._run()

    def _end_stay(self) -> None:
        if self._fresh:
            self._cut()
        self._pictures = []

    def _run(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            whole = [
                own[k]
                for _, own in waiting
                for k in np.pad(np.arange(len(own)), (0, self._length - len(own)), "reflect")
            ]
            pulses = self._network(
                torch.stack(whole).unflatten(0, (-1, self._length)), self._source
            )
            self._pieces += [(at, pulse[: len(own)]) for (at, own), pulse in zip(waiting, pulses)]

    def joined(self, ticks: int) -> np.ndarray:
        """Return `(ticks,)`, each clip less its mean and faded into the next; NaN is a gap."""
        self._end_stay()
        self._run()
        total, weight = np.zeros((2, max(ticks, self._end)))
        for start, pulse in self._pieces:
            if (known := np.isfinite(pulse)).any():
                taper = known * np.sin(np.pi * (np.arange(len(pulse)) + 0.5) / len(pulse)) ** 2
                level = np.where(known, pulse - pulse[known].mean(), 0)
                total[start : start + len(pulse)] += taper * level
                weight[start : start + len(pulse)] += taper
        return np.divide(total, weight, np.full_like(total, np.nan), where=weight > 0)[:ticks]


def make_networks(methods: Iterable[CustomMethod], device: torch.device) -> dict[str, Network]:
    return {method.name: Network(method, device) for method in methods}


class Inference:
    """The networks' work on one video."""

    def __init__(self, networks: dict[str, Network], source: str) -> None:
        self._networks, self._source = networks, source
        self._waveforms: dict[tuple[int, str], _Waveform] = {}

    def _waveform(self, region: int, name: str) -> _Waveform:
        if (region, name) not in self._waveforms:
            self._waveforms[region, name] = _Waveform(self._networks[name], self._source)
        return self._waveforms[region, name]

    def add(self, crops: Crops) -> None:
        self._waveform(crops.region, crops.method).add(crops)

    def pulse(self, region: int, name: str, duration_s: float) -> np.ndarray:
        """Return a network's whole waveform, at its own frame rate."""
        fps = self._networks[name].method.fps
        pulse = self._waveform(region, name).joined(round(duration_s * fps))
        if not is_long_enough((np.isfinite(pulse).sum() + 1) / fps):
            raise ResultError(
                f"the method {name} returned NaN or infinity for nearly all of {self._source}; "
                "check what it divides by"
            )
        return pulse

    def pulses(self, region: Clocked) -> dict[str, np.ndarray]:
        """Return each network's waveform for a region whose crops have all arrived."""
        if not region.footage:
            return {}
        number, duration_s = region.footage.number, region.clock.duration_s
        return {name: self.pulse(number, name, duration_s) for name in self._networks}

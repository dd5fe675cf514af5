"""A device that stands in for a GPU, with real values, and counts what is asked of it."""

from collections import Counter
from contextlib import contextmanager, nullcontext
from itertools import count
from types import SimpleNamespace
from unittest.mock import patch

import torch
from av.video.reformatter import VideoReformatter
from torch.utils._python_dispatch import TorchDispatchMode

from rppg_torch.video import sources
from rppg_torch.video.files import containers, hardware

DEVICE = torch.device("meta")  # what its tensors say that they are on
COPIES = ("_to_copy", "copy_")
READS = ("_local_scalar_dense", "nonzero", "equal", "masked_select")
PLANE_HAS = ("__dlpack__", "width", "height", "line_size")  # on a GPU, where it has no buffer
FREE = ("_unsafe_view", "lift_fresh", "empty", "new_empty", "empty_like")  # they launch nothing
FIRST_FACTORS = {"mm": 0, "bmm": 0, "convolution": 0, "addmm": 1, "baddbmm": 1}  # their places


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        wrapper = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        wrapper.held = values
        return wrapper

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        raise RuntimeError("the stand-in device is used outside its block, or on another thread")

    def tolist(self):
        return self.cpu().tolist()


def _mapped(change, value):
    """As torch's `tree_map`, but quicker."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(change, x) for x in value)
    if isinstance(value, dict):
        return {key: _mapped(change, x) for key, x in value.items()}
    return change(value)


def _on_host(value):
    if isinstance(value, OnDevice):
        return value.held
    return torch.device("cpu") if isinstance(value, torch.device) else value


class StandIn(TorchDispatchMode):
    """Within it, `DEVICE` computes, and refuses the host's tensors as a GPU does.

    Attributes:
        calls: By operation, on the device and the host alike, views aside.
        waits: How often the host had to wait for the device.
        fetched: The bytes that came back.
    """

    def __init__(self):
        super().__init__()
        self.calls, self.waits, self.fetched = Counter(), 0, 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        name, options = operation.overloadpacket.__name__, options or {}
        _mapped((given := []).append, (arguments, options))
        tensors = [x for x in given if isinstance(x, torch.Tensor)]
        held = [x for x in tensors if isinstance(x, OnDevice)]
        if name not in COPIES and held:
            assert all(isinstance(x, OnDevice) or not x.ndim for x in tensors), (
                f"{name} mixes devices"
            )
        self.calls[name] += not (operation.is_view or name in FREE)
        target = options.get("device") or (DEVICE if held else None)
        target = arguments[0].device if name == "copy_" else target
        result = operation(*_mapped(_on_host, arguments), **_mapped(_on_host, options))
        if held and (target != DEVICE or name in READS):
            self.waits, self.fetched = self.waits + 1, self.fetched + getattr(result, "nbytes", 8)
        elif name == "_to_copy" and target == DEVICE and not (held or options.get("non_blocking")):
            self.waits += 1
        if name.endswith("_"):
            return arguments[0]
        return _mapped(self.upload, result) if target == DEVICE else result

    @staticmethod
    def upload(values):
        return OnDevice(values) if isinstance(values, torch.Tensor) else values


class GpuPicture:
    """A picture as a GPU's decoder gives it: in NV12 or P010, to be had only through DLPack."""

    format = SimpleNamespace(name="cuda")

    def __init__(self, picture):
        deep = picture.format.components[0].bits > 8
        packed = VideoReformatter().reformat(picture, format="p010le" if deep else "nv12")
        self._picture, self.sw_format = picture, packed.format
        self.planes = [
            SimpleNamespace(**{name: getattr(plane, name) for name in PLANE_HAS})
            for plane in packed.planes
        ]

    def __getattr__(self, name):
        return getattr(self._picture, name)


@contextmanager
def decoding_on_it(fails_after=None, error=None):
    """Let files that are read for `DEVICE` be decoded there.

    After so many pictures, the decoder raises `error`, or else reports damage.
    """
    from_dlpack, given = torch.from_dlpack, count()

    def decoded(stream, packets):
        assert stream.thread_count == 1
        for picture in containers.decode(stream, packets):
            is_failing = next(given) == fails_after
            if is_failing and error:
                raise error
            yield None if is_failing else picture and GpuPicture(picture)

    with (
        patch.object(sources, "usable_gpu", lambda device: 0),
        patch.object(hardware, "accelerator", lambda gpu: nullcontext()),
        patch.object(hardware, "decode", decoded),
        patch.object(torch, "from_dlpack", lambda capsule: OnDevice(from_dlpack(capsule))),
    ):
        yield


class Tf32(TorchDispatchMode):
    """Within it, the CPU rounds the factors of float32 products to ten bits, as a GPU may."""

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        first, arguments = FIRST_FACTORS.get(operation.overloadpacket.__name__), [*arguments]
        if first is not None and arguments[first].dtype == torch.float32:
            for k in (first, first + 1):
                bits = arguments[k].view(torch.int32)
                arguments[k] = ((bits + 0x1000) & -0x2000).view(torch.float32)
        return operation(*arguments, **options or {})

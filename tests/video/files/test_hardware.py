"""What can be checked of decoding on a GPU without one."""

import av
import numpy as np
import pytest
import torch
from av.video.reformatter import VideoReformatter

from rppg_torch import VideoWarning
from rppg_torch._kernels.cpu import motion
from rppg_torch.faces.template import Template
from rppg_torch.video.files import hardware
from rppg_torch.video.files.pixel_formats import FrameConverter
from rppg_torch.video.sources import open_source

GPU = torch.device("cuda")
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")


@pytest.fixture(autouse=True)
def first_use():
    for each in (hardware.say_once, hardware.fault):
        each.cache_clear()
    yield
    hardware.fault.cache_clear()


def used(frame):
    """Everything that the pipeline takes from a frame."""
    box, small = np.array([30.5, 20.25, 120.0, 99.5]), np.empty((30, 40), np.float32)
    motion.thumbnail(frame.planes[0], 4, 0.0, small)
    moved = box + 1.5
    Template(frame, box).align(frame, moved)
    crop = frame.crop(-3, 7, np.empty((3, 50, 61), np.uint16)) / 65535
    changed = (frame.rotated(90), frame.mirrored(), frame.fitted((160, 160)))
    return [crop, small, moved / 100, *(each.means(box, (4, 3)) for each in (frame, *changed))]


@pytest.mark.parametrize(("planar", "packed"), [("yuv420p", "nv12"), ("yuv420p10le", "p010le")])
def test_a_gpus_planes_are_read_in_place_and_give_the_same(planar, packed, frames):
    reformat = VideoReformatter().reformat
    picture = reformat(av.VideoFrame.from_ndarray(frames[0], format="rgb24"), format=planar)
    from_gpu = reformat(picture, format=packed)
    found, expected = FrameConverter()(0, from_gpu), FrameConverter()(0, picture)
    assert found.planes[1].ctypes.data == from_gpu.planes[1].buffer_ptr
    for ours, theirs in zip(used(found), used(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@no_gpu
def test_with_no_decoder_it_falls_back_and_says_so_once():
    with pytest.warns(VideoWarning, match="decoded in software") as caught:
        assert [hardware.usable_gpu(GPU) for _ in range(3)] == [None] * 3
    assert len(caught) == 1


@no_gpu
def test_a_file_that_the_gpu_refuses_is_read_in_software(clip):
    with pytest.warns(VideoWarning, match="cannot decode h264") as caught:
        for _ in range(2):
            with open_source(clip, gpu=0) as reader:
                assert sum(1 for _ in reader.frames()) == 240
    assert len(caught) == 1


@pytest.mark.parametrize("error", [0, 0.01])
def test_first_use_trusts_only_a_decoder_that_matches_software(error, monkeypatch, recwarn):
    in_software = hardware._decoded

    def decoded(data, accelerator):
        return in_software(data, None)[0] + error * bool(accelerator), bool(accelerator)

    monkeypatch.setattr(hardware, "_decoded", decoded)
    assert hardware.usable_gpu(torch.device("cuda:1")) == (None if error else 1)
    assert sum("other frames" in str(each.message) for each in recwarn) == bool(error)

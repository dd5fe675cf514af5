"""What can be checked of decoding on a GPU without one."""

from contextlib import nullcontext

import pytest
import torch

from rppg_torch import VideoWarning
from rppg_torch.video.files import hardware
from rppg_torch.video.sources import open_source
from tests.stand_in import GpuPicture, StandIn, decoding_on_it

GPU = torch.device("cuda")
no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")


@pytest.fixture(autouse=True)
def first_use():
    for each in (hardware.say_once, hardware.fault):
        each.cache_clear()
    yield
    hardware.fault.cache_clear()


@no_gpu
def test_with_no_decoder_it_falls_back_and_says_so_once():
    with pytest.warns(VideoWarning, match="decoded in software") as caught:
        assert [hardware.usable_gpu(GPU) for _ in range(3)] == [None] * 3
    assert len(caught) == 1


@pytest.mark.parametrize("is_silent", [pytest.param(False, marks=no_gpu), True])
def test_a_file_that_the_gpu_refuses_is_read_in_software_with_threads(is_silent, clip, monkeypatch):
    if is_silent:  # as FFmpeg is, when it opens the device and then cannot use it
        monkeypatch.setattr(hardware, "accelerator", lambda gpu: nullcontext())
    with pytest.warns(VideoWarning, match="cannot decode h264 in yuv420p") as caught:
        for _ in range(2):
            with open_source(clip, gpu=0, threads=3) as reader:
                assert sum(map(len, reader.frames())) == 240
                assert reader._stream.thread_count == 3
    assert len(caught) == 1


def test_frames_stay_on_the_gpu_in_torchs_context(monkeypatch):
    calls = []
    monkeypatch.setattr(torch.cuda, "device", lambda gpu: nullcontext(calls.append(gpu)))
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: calls.append("current"))
    with hardware.accelerator(1) as found:
        assert calls == [1, "current"]
    assert (found.is_hw_owned, found.device_id) == (True, 1)
    assert found.options == {"primary_ctx": "0", "current_ctx": "1"}


@pytest.mark.parametrize(
    ("decoder", "cause"), [("right", ""), ("late", "other frames"), ("software", "no decoder")]
)
def test_first_use_trusts_only_hardware_that_matches_software(decoder, cause, monkeypatch, recwarn):
    in_software = hardware._pictures

    def pictures(data, accelerator):
        found = [*in_software(data, None)]
        if not accelerator or decoder == "software":
            return found
        wrapped = [GpuPicture(each) for each in found]
        if decoder == "late":
            wrapped[-1].planes = wrapped[-2].planes
        return wrapped

    with StandIn(), decoding_on_it():
        monkeypatch.setattr(hardware, "_pictures", pictures)
        monkeypatch.setattr(hardware, "accelerator", lambda gpu: nullcontext("asked for"))
        assert hardware.usable_gpu(torch.device("cuda:1")) == (None if cause else 1)
        monkeypatch.undo()
    assert [cause in str(each.message) for each in recwarn] == [True] * bool(cause)

"""What can be checked of decoding on a GPU without one."""

import errno
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest.mock import Mock

import av
import pytest
import torch

from rppg_torch import VideoError, VideoWarning, analyze, read_video, scan
from rppg_torch.collection import batch
from rppg_torch.video.files import containers, hardware, pixel_formats
from rppg_torch.video.sources import open_source
from tests.helpers import BPM, write
from tests.stand_in import DEVICE, GpuPicture, StandIn, decoding_on_it

GPU = torch.device("cuda")
NO_MEMORY = av.error.MemoryError(errno.ENOMEM, "Cannot allocate memory")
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
    stream = SimpleNamespace(query=lambda: calls.append("current"))
    monkeypatch.setattr(torch.cuda, "default_stream", lambda: stream)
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


@pytest.mark.parametrize("error", [NO_MEMORY, None], ids=["no memory", "any other fault"])
@pytest.mark.parametrize(("given", "start_s"), [(0, 0), (100, 0), (30, 3), (239, 0)])
def test_software_goes_on_where_a_full_gpu_stops(error, given, start_s, frames, tmp_path):
    path = write(tmp_path / "a.mp4", frames, encoder={"g": "40"})
    with StandIn(), decoding_on_it(given, error), pytest.warns(VideoWarning) as caught:
        found = read_video(path, start_s=start_s, device=DEVICE)
    expected = read_video(path, start_s=start_s)
    assert ["free memory" in str(each.message) for each in caught] == [True]
    assert found.time_s.equal(expected.time_s)
    assert (found.video.held.float() - expected.video).abs().max() <= 1


def test_the_face_and_the_frames_that_are_left_out_are_the_same_then(frames, tmp_path):
    path = write(tmp_path / "a.mp4", frames.repeat(2, 0), fps=60)
    with StandIn(), decoding_on_it(150, NO_MEMORY), pytest.warns(VideoWarning, match="memory"):
        found = scan(path, device=DEVICE)
    expected = scan(path)
    assert len(found._left_out_s) > 100
    assert found._left_out_s.tolist() == expected._left_out_s.tolist()
    assert found._warnings == ()
    assert (found.regions[0].boxes - expected.regions[0].boxes).abs().max() < 0.2


def test_a_gpu_with_no_room_for_the_frames_leaves_the_whole_scan_to_software(clip, monkeypatch):
    monkeypatch.setattr(pixel_formats, "_gpu_planes", Mock(side_effect=torch.OutOfMemoryError))
    with StandIn(), decoding_on_it(), pytest.warns(VideoWarning, match="free memory"):
        found = scan(clip, device=DEVICE)
    assert found.regions[0].cells.equal(scan(clip).regions[0].cells)


def test_a_gpu_that_was_full_at_first_is_tried_again(monkeypatch):
    monkeypatch.setattr(hardware, "accelerator", lambda gpu: nullcontext())
    probe = Mock(
        side_effect=[NO_MEMORY, (torch.ones(1).numpy(), True), (torch.ones(1).numpy(), False)]
    )
    monkeypatch.setattr(hardware, "_decoded", probe)
    with pytest.warns(VideoWarning, match="free memory"):
        assert [hardware.usable_gpu(GPU) for _ in range(3)] == [None, 0, 0]


def test_a_lack_of_memory_is_never_damage_and_never_lasts(clip, tmp_path, monkeypatch):
    decode = containers.decode
    starved = SimpleNamespace(codec_context=Mock(decode=Mock(side_effect=NO_MEMORY)))
    with monkeypatch.context() as patched:
        patched.setattr(containers, "decode", lambda _, packets: decode(starved, packets))
        with (
            pytest.raises(VideoError, match="not enough memory"),
            open_source(clip, threads=1) as x,
        ):
            next(x.frames())
        assert "not enough memory" in batch([clip], tmp_path, workers=1)[0].error
    assert batch([clip], tmp_path, workers=1)[0].status == "ok"


UNUSUAL = [("mjpeg", "yuvj444p", 160), ("mjpeg", "yuvj422p", 160), ("libvpx-vp9", "yuv420p", 159)]


@pytest.mark.parametrize(("codec", "pix_fmt", "width"), UNUSUAL)
def test_odd_sizes_and_full_colour_are_left_to_software(codec, pix_fmt, width, frames, tmp_path):
    path = write(tmp_path / "a.mkv", frames[:5, :, :width], codec, pix_fmt)
    with StandIn(), decoding_on_it(), pytest.warns(VideoWarning, match="would change"):
        found = read_video(path, device=DEVICE)
    assert found.video.held.equal(read_video(path).video)


@pytest.mark.parametrize("is_side_stream", [False, True])
def test_frames_are_handed_to_the_callers_stream_with_no_wait(is_side_stream, monkeypatch):
    log = Mock()
    callers = log.side if is_side_stream else log.default

    @contextmanager
    def within(stream):
        log.enter(stream)
        yield
        log.leave()

    monkeypatch.setattr(torch.cuda, "default_stream", lambda device: log.default)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: callers)
    monkeypatch.setattr(torch.cuda, "stream", within)
    log.copy.return_value = [log.plane]
    assert pixel_formats.after_the_decoder(log.copy, GPU) == [log.plane]
    handed = [("side.wait_stream", (log.default,)), ("plane.record_stream", (log.side,))]
    expected = [("enter", (log.default,)), ("copy", ()), ("leave", ()), *handed * is_side_stream]
    assert [call[:2] for call in log.mock_calls] == expected


@pytest.mark.parametrize(("codec", "pix_fmt", "width"), [("libx264", "yuv420p", 160), *UNUSUAL])
def test_a_real_device_gives_softwares_frames_in_a_busy_stream(
    codec, pix_fmt, width, frames, device, tmp_path
):
    path = write(tmp_path / "a.mkv", frames[:150, :, :width], codec, pix_fmt)
    with torch.cuda.stream(torch.cuda.Stream() if device.type == "cuda" else None):
        if device.type == "cuda":
            torch.cuda._sleep(10**9)
        found = read_video(path, device=device).video.cpu()
    assert (
        found.permute(0, 2, 3, 1).float() - torch.from_numpy(frames[:150, :, :width])
    ).abs().mean() < 3
    assert (found.float() - read_video(path).video).abs().max() <= 1


def test_a_real_device_measures_with_no_warning_of_a_slower_way(clip, device, recwarn):
    assert analyze(clip, device=device).bpm == pytest.approx(BPM, abs=1)
    assert not [str(each.message) for each in recwarn]

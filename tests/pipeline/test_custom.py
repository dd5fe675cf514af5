import gc
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from rppg_torch import CustomMethod, Measurement, RppgError, analyze, analyze_each
from rppg_torch.collection import batch, evaluate
from rppg_torch.collection.runs.fingerprint import fingerprint
from rppg_torch.pipeline.frames.crops import CropStream
from rppg_torch.pipeline.inference import Inference, make_networks
from rppg_torch.synthetic import Face, Video
from tests.collection.runs.test_batch import redone
from tests.helpers import BPM, small, ubfc_subject


def green(faces, gain=1):
    return -gain * faces[:, :, 1].mean((-2, -1))


GREEN = CustomMethod(green, name="mean green", size=8, clip_frames=50)


def test_pos_wrapped_gives_the_built_ins_waveform(data):
    def pos(faces):
        return F.extract_pulse(faces[..., 14:58], fps=30, method="pos")[:, 0]

    ours, built_in = (analyze(data / "webcam/source.mp4", method=m) for m in (pos, "pos"))
    assert np.corrcoef(ours.pulse, built_in.pulse)[0, 1] >= 0.95


@pytest.mark.parametrize(("video_fps", "fps"), [(30, 30), (12, 25), (90, 15)])
def test_the_pulse_is_on_the_videos_own_clock(video_fps, fps, tmp_path, device):
    video, method = small(11, video_fps), CustomMethod(green, name="mine", size=8, fps=fps)
    found = analyze(video.to_numpy(), fps=video_fps, method=method, device=device)
    assert (found.method, round(found.bpm), found.reliable) == ("mine", BPM, True)
    expected = F.bandpass(torch.tensor(video.pulse[0]), fps=video_fps)
    assert np.corrcoef(found.pulse, expected)[0, 1] > 0.97
    found.save(tmp_path / "saved")
    assert Measurement.load(tmp_path / "saved").method == "mine"


def test_a_gap_is_not_joined_up_and_a_short_stay_is_padded():
    shapes, video = set(), small(12, absent_s=(2, 4))

    def watched(faces):
        shapes.add((*faces.shape[1:], faces.dtype))
        return green(faces)

    found = analyze(video.to_numpy(), fps=30, method=CustomMethod(watched, name="a", size=8))
    assert shapes == {(160, 3, 8, 8, torch.float32)}
    assert not found.pulse[70:110].any()
    assert all(
        np.corrcoef(found.pulse[part], video.pulse[0, part])[0, 1] > 0.8
        for part in (slice(55), slice(150, None))
    )


def test_each_person_gets_their_own_pulse():
    faces = [Face(bpm=b, center=(x, 0.5), amplitude=0.02) for b, x in ((60, 0.25), (95, 0.75))]
    frames = Video(*faces, duration_s=8, size=(120, 240)).to_numpy()
    assert [round(each.bpm) for each in analyze_each(frames, fps=30, method=GREEN)] == [60, 95]


def test_the_confidence_is_the_waveforms_own(clip):
    seeded = torch.Generator().manual_seed(0)
    assert not analyze(clip, method=lambda x: torch.randn(x.shape[:2], generator=seeded)).reliable


class Network(torch.nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain, self.dropout = torch.nn.Parameter(torch.tensor(gain)), torch.nn.Dropout(0.9)

    def forward(self, faces):
        return self.dropout(green(faces, self.gain))


def test_a_module_is_evaluated_and_left_in_training(clip):
    network = Network()
    assert analyze(clip, method=network).reliable
    assert network.training and network.dropout.training


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.mean((3, 4)), r"returned shape \(\d, 160, 3\) .* here \(\d, 160\)"),
        (lambda x: (green(x), None), "returned tuple"),
        (lambda x: green(x) * torch.nan, "returned NaN"),
        (lambda x: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_a_faulty_method_is_one_clear_error(function, message, clip):
    with pytest.raises(RppgError, match=message):
        analyze(clip, method=function)


def test_memory_stays_flat():
    method = CustomMethod(green, name="mine", size=32)
    inference = Inference(make_networks([method], torch.device("cpu")), "a video")
    stream, peaks = CropStream(0, method, inference.add), []
    for index in range(0, 8000, 20):
        stream.add((index + np.arange(20)) / 30, torch.ones(20, 3, 32, 32))
        if index in (1580, 7980):  # at the same point of a batch
            storages = (x.untyped_storage() for x in gc.get_objects() if type(x) is torch.Tensor)
            peaks.append(sum({x.data_ptr(): x.nbytes() for x in storages}.values()))
    assert peaks[1] - peaks[0] < 0.2 * method.clip_frames * 4 * 3 * 32 * 32


def test_an_exception_fails_one_video_of_a_batch_and_is_tried_again(clip, tmp_path):
    dark = small(6, skin_tone=5).write(tmp_path / "dark.mp4")

    def picky(faces):
        assert faces[:, :, 0, 3:5, 3:5].mean() > 0.55, "too dark"
        return green(faces)

    method = CustomMethod(picky, name="picky", size=8, clip_frames=50)
    rows = batch([dark, clip], tmp_path / "out", method=method)
    assert [row.status for row in rows] == ["failed", "ok"]
    assert "too dark" in rows[0].error
    saved = Measurement.load(tmp_path / "out" / rows[1].measurement)
    torch.testing.assert_close(saved.pulse, analyze(clip, method=GREEN).pulse)
    assert redone([dark, clip], tmp_path / "out", method=method) == 1


def test_resuming_notices_a_change_of_weights(clip, tmp_path):
    network = Network()
    assert [redone(clip, tmp_path, method=each) for each in (network, Network())] == [1, 0]
    network.gain.data += 1
    assert redone(clip, tmp_path, method=network) == 1


def test_a_fingerprint_follows_code_and_values_and_not_the_process():
    def scaled(gain):
        return lambda x: green(x, gain)

    functions = [green, lambda x: x, lambda x: -x, scaled(1), scaled(2), scaled(torch.ones(1))]
    functions += [partial(green, gain=2), partial(green, gain=3), Network(), Network(2.0).forward]
    functions += [scaled(Network(3.0)), scaled(Network(4.0)), scaled(Network().bfloat16())]
    assert len({fingerprint(each) for each in functions}) == len(functions)
    code = "from tests.pipeline.test_custom import *; print(fingerprint(Network().eval()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == fingerprint(
        Network()
    )


def test_it_is_scored_beside_a_built_in_method(tmp_path):
    ubfc_subject(tmp_path / "a", small(11, 15))
    found = evaluate(tmp_path, methods=["auto", GREEN]).pooled
    assert {name: each.mae < 1 for name, each in found.items()} == {
        "auto": True,
        "mean green": True,
    }
    with pytest.raises(ValueError, match="two methods are called 'pos'"):
        evaluate(tmp_path, methods=["pos", CustomMethod(green, name="pos")])


@pytest.mark.parametrize("name", ["GREEN", "green", "Network"])
def test_the_command_imports_a_method(name, clip, command):
    _, out, _ = command("run", clip, "--json", "--method", f"tests.pipeline.test_custom:{name}")
    assert json.loads(out)["measurements"][0]["bpm"] == pytest.approx(BPM, abs=1)


def test_a_method_that_cannot_be_imported_is_bad_usage(clip, command):
    status, _, err = command("run", clip, "--method", "absent.module:name")
    assert (status, "No module named 'absent'" in err) == (2, True)

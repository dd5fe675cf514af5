import numpy as np
import pytest

from rppg_torch import analyze, analyze_traces
from rppg_torch.synthetic import Face, Video


def pulseless(face=None, **scene):
    face = {"amplitude": 0, "size": 0.6} | (face or {})
    return Video(Face(**face), **{"duration_s": 20, "fps": 15, "size": (160, 200)} | scene)


def names_only(cause, advice):
    return [cause in text for text in advice] == [True]


@pytest.mark.parametrize(
    ("face", "scene", "cause"),
    [
        ({}, {"brightness": 0.2}, "too dark"),
        ({}, {"brightness": 1.4}, "overexposed"),
        ({"size": 0.25}, {}, "too small"),
        ({"motion": 0.15, "motion_hz": 0.7}, {}, "too much motion"),
        ({}, {"flicker": (0.03, 0.03, 0.03)}, "light flickers"),
        ({}, {"fps": 10}, "too few frames"),
        ({}, {"duration_s": 6}, "too short"),
    ],
)
def test_advice_names_the_cause_and_no_other(face, scene, cause):
    video = pulseless(face, **scene)
    assert names_only(cause, analyze(video.to_numpy(), fps=video.fps).advice)


def test_a_good_picture_gets_no_advice_unless_it_is_bgr():
    frames = pulseless().to_numpy()
    assert analyze(frames, fps=15).advice == ()
    assert names_only("look like BGR", analyze(frames[..., ::-1], fps=15).advice)


def test_traces_in_the_wrong_order_look_like_bgr():
    bgr = np.random.default_rng(0).normal((100, 130, 180), 0.1, (900, 3)).T
    assert names_only("look like BGR", analyze_traces(bgr, fps=30).advice)


def test_a_low_bit_rate_is_too_compressed(tmp_path):
    path = pulseless().write(tmp_path / "a.mp4", crf=35)
    assert names_only("too compressed", analyze(path).advice)

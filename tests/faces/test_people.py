"""One measurement is one person, and frames that hold nothing lose nobody."""

import numpy as np
import pytest
import torch

import rppg_torch.functional as F
from rppg_torch import Live, Scan, VideoWarning, analyze, analyze_each, scan, track_faces
from rppg_torch.report import exports, words
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, small

FPS = 15


def drawn(*faces, duration_s=16):
    return Video(*faces, duration_s=duration_s, fps=FPS, size=(120, 280)).to_numpy()


@pytest.fixture(scope="module")
def cut():
    """One person for 10 s, and then another in the same place."""
    people = ({"bpm": 60, "skin_tone": 1}, {"bpm": 100, "skin_tone": 5})
    return np.concatenate([small(10, FPS, **each).to_numpy() for each in people])


def test_a_hidden_subjects_track_does_not_pass_to_a_bystander():
    subject = Face(bpm=60, center=(0.25, 0.5), size=0.55, absent_s=(4, 7), amplitude=0.02)
    frames = drawn(subject, Face(bpm=100, center=(0.75, 0.5), size=0.35, amplitude=0.02))
    found = analyze(frames, fps=FPS)
    assert (round(found.bpm), found.other_faces) == (60, 1)
    assert found.boxes[:, 2].nan_to_num().max() < 140
    assert found.boxes[120:].isfinite().all()


def test_a_cut_to_somebody_else_starts_another_person(cut):
    first, second = analyze_each(cut, fps=FPS)
    assert (round(first.bpm), round(second.bpm)) == (60, 100)
    assert first.boxes[150:].isnan().all()
    assert second.boxes[:150].isnan().all()


def test_real_people_are_told_apart_and_a_talker_is_not_split(data):
    assert [round(x.bpm, -1) for x in analyze_each(data / "scenes/cut.mp4")] == [70, 100]
    assert analyze(data / "talking/grimaces.mp4", stop_s=15).other_faces == 0


def test_a_smaller_newcomer_is_counted_told_of_and_stored(tmp_path):
    visitor = Face(bpm=100, center=(0.8, 0.5), size=0.35, absent_s=(0, 8), skin_tone=4)
    scanned = scan(drawn(Face(center=(0.25, 0.5), size=0.55), visitor), fps=FPS)
    scanned.save(tmp_path / "a")
    found = analyze(Scan.load(tmp_path / "a"))
    found.save(tmp_path / "b")
    assert (len(scanned.regions), found.load(tmp_path / "b").other_faces) == (1, 1)
    assert exports.describe([found])["measurements"][0]["other_faces"] == 1
    assert "1 other face was in view; --all-faces" in "\n".join(words.summary([found]))
    assert analyze(scanned, stop_s=9).other_faces == 0


def test_those_who_were_all_measured_are_not_told_of(cut):
    assert "--all-faces" not in "\n".join(words.summary(analyze_each(cut, fps=FPS)))


def estimates(frames):
    live = Live()
    return [x for k, frame in enumerate(frames) if (x := live.update(frame, k / FPS))]


def test_live_forgets_the_last_person_at_once(cut):
    after = [each for each in estimates(cut) if each.time_s > 10.2]
    assert not any(abs(each.bpm - 60) < 10 for each in after)
    assert (after[-1].reliable, round(after[-1].bpm)) == (True, 100)


def test_live_forgets_a_frozen_picture_within_3_s(cut):
    found = estimates(np.concatenate([cut[:150], cut[149:150].repeat(90, 0)]))
    assert all(each.reliable for each in found if 8 <= each.time_s <= 10)
    assert [each.reliable for each in found if each.time_s > 11.5] == [False] * 4


def test_a_black_frame_costs_only_itself(frames):
    flashing = frames.copy()
    flashing[17::23] = 0
    boxes = track_faces(flashing, fps=30)[:, 0]
    assert boxes[:, 0].isnan().nonzero().flatten().tolist() == [*range(17, 240, 23)]
    found, whole = analyze(flashing, fps=30), analyze(frames, fps=30)
    assert found.boxes.isfinite().all()
    assert np.corrcoef(found.pulse, whole.pulse)[0, 1] > 0.99


def test_tensors_lose_their_unlit_frames_too(frames):
    video = torch.from_numpy(frames).permute(0, 3, 1, 2).clone()
    video[::2] //= 20
    found = F.measure(video, fps=30, boxes=track_faces(frames, fps=30))
    assert (found.reliable.item(), round(found.bpm.item())) == (True, BPM)


@pytest.mark.parametrize("roi", ["face", (60, 40, 100, 80)])
def test_a_stream_that_freezes_is_measured_from_the_rest(cut, roi):
    frames = np.concatenate([cut[:150], cut[149:150].repeat(150, 0)])
    with pytest.warns(VideoWarning, match=r"is frozen for 10\.0 s"):
        found = analyze(frames, fps=FPS, roi=roi)
    assert (found.reliable, round(found.bpm)) == (True, 60)
    assert found.windows.bpm[-4:].isnan().all()


def test_a_picture_that_never_changes_is_measured_and_has_no_pulse(cut):
    assert analyze(cut[:1].repeat(90, 0), fps=FPS).answer == "none"


def test_a_face_that_is_upside_down_is_found(frames):
    assert round(analyze(frames[:, ::-1, ::-1], fps=30).bpm) == BPM


def test_real_thick_glasses_before_a_bright_room_need_no_other_model(data):
    assert track_faces(data / "scenes/backlit_glasses.avi")[:, 0, 0].isfinite().float().mean() > 0.7

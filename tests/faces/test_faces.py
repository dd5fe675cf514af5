import shutil

import numpy as np
import pytest
import torch

from benchmarks.accuracy import faces
from benchmarks.accuracy.ordinary import pictures
from rppg_torch import NoFaceError, RppgError, analyze, analyze_each, track_faces
from rppg_torch.faces import yunet
from rppg_torch.faces.viola_jones import ViolaJones
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, small


def centers(boxes):
    return np.asarray(boxes).reshape(-1, 2, 2).mean(1)


def test_the_box_follows_a_sway_to_a_fraction_of_a_pixel():
    video = small(motion=0.15, nod=0.05, motion_hz=0.7)
    found = analyze(video.to_numpy(), fps=30)
    assert (centers(found.boxes) - centers(video.boxes)).std(0).max() < 0.25


def test_windows_without_the_face_are_nan_and_the_rest_are_measured():
    windows = analyze(small(40, absent_s=(13, 27)).to_numpy(), fps=30).windows
    gone, seen = (windows.time_s - 20).abs() < 6, (windows.time_s - 20).abs() > 8
    assert windows.bpm[gone].isnan().all()
    assert not windows.reliable[gone].any()
    assert windows.reliable[(windows.time_s - 20).abs() > 12].all()
    assert (windows.bpm[seen] - BPM).abs().max() < 2


def test_three_people_are_each_measured_and_the_largest_is_the_default(tmp_path):
    people = ((58, 0.18, 0.45), (84, 0.5, 0.45), (121, 0.82, 0.55))
    faces = [Face(bpm=bpm, center=(x, 0.5), size=size) for bpm, x, size in people]
    path = Video(*faces, duration_s=12, size=(160, 400)).write(tmp_path / "a.mp4")
    assert [found.bpm for found in analyze_each(path)] == pytest.approx([58, 84, 121], abs=2)
    assert analyze(path).bpm == pytest.approx(121, abs=2)


def test_people_keep_their_identity_as_they_pass_enter_and_leave():
    faces = (
        Face(bpm=60, center=(0.15, 0.25), end_center=(0.7, 0.25), size=0.25, absent_s=(7, 10)),
        Face(
            bpm=100,
            center=(0.9, 0.75),
            end_center=(0.3, 0.75),
            size=0.25,
            absent_s=(0, 4),
            skin_tone=4,
        ),
    )
    video = Video(*faces, duration_s=20, size=(200, 240))
    found = analyze_each(video.to_numpy(), fps=30)
    assert [each.bpm for each in found] == pytest.approx([60, 100], abs=2)
    for person, each in enumerate(found):
        assert np.nanmax(np.abs(centers(each.boxes) - centers(video.boxes[:, person]))) < 6
        assert each.boxes[450:].isfinite().all()


@pytest.mark.parametrize("model", [None, "yunet"])
@pytest.mark.parametrize(
    "change", ["Backlit", "A mask drawn on", "Tilted by 25°", "Lying sideways"]
)
def test_hard_faces_are_found_where_they_are(change, model, data):
    model = model and next(data.glob("yunet/*.onnx"))
    picture = next(pictures(data / "ubfc/subject17/vid.mp4"))
    changed, expected = faces.CHANGES[change](picture, faces.find(picture), 0)
    assert np.abs(faces.center(faces.find(changed, model)) - expected).max() < 25


def test_thick_glasses_before_a_bright_room_hide_no_face(data):
    picture = next(pictures(data / "clips/beard.mp4"))
    box = faces.find(picture)
    changed, expected = faces.bespectacled(picture, box, 0)
    assert np.abs(faces.center(faces.find(changed)) - expected).max() < (box[2] - box[0]) / 4


def test_yunet_sees_no_face_in_bottles(data):
    with pytest.raises(NoFaceError):
        analyze(data / "clips/bottle-detection.mp4", face_model=next(data.glob("yunet/*.onnx")))


def test_a_face_on_its_side_is_measured_with_or_without_rotate(frames):
    sideways = np.rot90(frames, -1, (1, 2))
    turned, upright = analyze(sideways, fps=30, rotate=90), analyze(frames, fps=30)
    torch.testing.assert_close(turned.boxes, upright.boxes)
    found = analyze(sideways, fps=30)
    assert (round(found.bpm), found.reliable) == (BPM, True)


def test_no_face_mentions_the_better_model():
    with pytest.raises(NoFaceError, match="yunet"):
        analyze(np.zeros((50, 60, 80, 3), np.uint8), fps=10)


@pytest.fixture
def cached_model(tmp_path, monkeypatch):
    """Where Hugging Face's cache keeps the model. The hub itself is never asked."""
    from huggingface_hub import constants, file_download

    for module in (constants, file_download):  # older versions copy it to the second
        monkeypatch.setattr(module, "HF_HUB_CACHE", str(tmp_path), raising=False)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    folder = tmp_path / f"models--{yunet.REPOSITORY.replace('/', '--')}/snapshots/{yunet.REVISION}"
    folder.mkdir(parents=True)
    return folder / yunet.FILE


def test_yunet_by_name_comes_from_the_cache(cached_model, data):
    shutil.copy(next(data.glob("yunet/*.onnx")), cached_model)
    picture = next(pictures(data / "ubfc/subject17/vid.mp4"))
    assert faces.find(picture, "yunet").tolist() == faces.find(picture, cached_model).tolist()


def test_a_model_that_cannot_be_fetched_or_has_another_hash_is_refused(cached_model, clip):
    with pytest.raises(RppgError, match="could not be fetched.*give the path"):
        analyze(clip, face_model="yunet")
    cached_model.write_bytes(b"something else")
    with pytest.raises(RppgError, match="SHA-256"):
        analyze(clip, face_model="yunet")


def test_a_wrong_face_model_is_named(clip):
    for path, message in ((clip, "not a YuNet model"), ("absent.onnx", "does not exist")):
        with pytest.raises(RppgError, match=message):
            analyze(clip, face_model=path)


def test_a_detectors_jitter_does_not_move_the_box_of_a_still_face(frames, monkeypatch):
    found = ViolaJones.nearby
    larger = np.array([-9, -9, 9, 9])
    monkeypatch.setattr(ViolaJones, "nearby", lambda *given: found(*given) + larger)
    boxes = track_faces(frames, fps=30)[:, 0]
    assert (boxes - boxes[0]).abs().max() < 1

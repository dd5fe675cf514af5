"""A scan in place of its video."""

import json

import cv2
import numpy as np
import pytest
import torch

from rppg_torch import (
    CustomMethod,
    NoFaceError,
    RppgError,
    Scan,
    TooShortError,
    VideoError,
    VideoWarning,
    analyze,
    analyze_each,
    read_video,
    scan,
)
from rppg_torch.functional.methods import METHODS, PLAIN_METHODS
from rppg_torch.synthetic import Face, Video
from tests.helpers import BPM, printed_rates, small, write

BOX = (60, 60, 100, 75)
MASK = np.add.outer((np.arange(120) - 60) ** 2, (np.arange(160) - 80) ** 2) < 25**2


@pytest.fixture(scope="module")
def long_scan(long_clip):
    return scan(long_clip, methods=list(METHODS), map_cell_px=8)


@pytest.fixture(scope="module")
def short_scan(clip):
    return scan(clip, methods="pos", start_s=1, stop_s=7)


def stored(scanned, folder):
    scanned.save(folder / "stored")
    return folder / "stored"


def assert_same_rates(found, expected, within=1e-3):
    torch.testing.assert_close(
        vars(found.windows), vars(expected.windows), atol=within, rtol=0, equal_nan=True
    )
    torch.testing.assert_close(found.boxes, expected.boxes, equal_nan=True)
    assert (found.source, found.method, found.fps) == (
        expected.source,
        expected.method,
        expected.fps,
    )


def test_its_cells_are_the_means_that_opencv_gives(frames):
    found = scan(frames, fps=30, rois=[(40, 30, 120, 90)])
    [region] = found.regions
    expected = [
        cv2.resize(x[30:90, 40:120] / 255, (8, 10), interpolation=cv2.INTER_AREA) for x in frames
    ]
    np.testing.assert_allclose(region.cells, np.moveaxis(expected, 0, -1), atol=1e-5)
    assert (found.source, region.name) == ("the array", "40,30,120,90")
    assert region.boxes.tolist() == [[40, 30, 120, 90]] * 240
    assert found.time_s.tolist() == pytest.approx(np.arange(240) / 30)


def test_an_absent_face_is_nan_and_a_part_without_it_is_refused(tmp_path):
    found = Scan.load(stored(scan(small(16, 10, absent_s=(9, 99)).to_numpy(), fps=10), tmp_path))
    [face] = found.regions
    assert face.boxes[:, 0].isnan().equal(face.cells.isnan().flatten(0, 2).all(0))
    assert face.boxes[:, 0].isnan().tolist() == [False] * 90 + [True] * 70
    with pytest.raises(NoFaceError, match=r"only 2\.0 s of the scan of the array from 7 s on"):
        analyze(found, start_s=7)


@pytest.mark.parametrize("method", METHODS)
def test_a_scan_and_its_file_give_what_the_video_gives(method, long_scan, long_clip, tmp_path):
    options = {"method": method, "window_s": 8, "hop_s": 2, "band_bpm": (50, 200)}
    expected = analyze(long_clip, **options)
    assert_same_rates(analyze(long_scan, **options), expected)
    assert_same_rates(analyze(stored(long_scan, tmp_path), **options), expected, 0.1)


def test_so_they_do_for_breathing_beats_and_the_map(long_scan, long_clip, tmp_path):
    found, expected = analyze(stored(long_scan, tmp_path)), analyze(long_clip, map_cell_px=8)
    assert found.breathing().per_min == pytest.approx(expected.breathing().per_min, abs=0.02)
    assert found.variability().sdnn_ms == pytest.approx(expected.variability().sdnn_ms, abs=0.1)
    assert found.map.picture.equal(expected.map.picture)
    torch.testing.assert_close(found.map.power, expected.map.power, atol=1e-6, rtol=0.01)
    assert analyze(long_scan, map_cell_px=8, start_s=3, stop_s=34).breathing().reliable


def test_real_recordings_agree_by_every_method_that_it_serves(data, tmp_path):
    part = {"start_s": 10, "stop_s": 45}
    scanned = scan(data / "ubfc/subject5/vid.mp4", **part)
    path = stored(scanned, tmp_path)
    assert_same_rates(analyze(scanned), analyze(data / "ubfc/subject5/vid.mp4", **part))
    for method in PLAIN_METHODS:
        found, exact = (analyze(each, method=method).windows.bpm for each in (path, scanned))
        assert ((found - exact).abs() <= 0.1).float().mean() >= 0.95, method


def test_a_part_counts_from_the_videos_start(long_clip):
    scanned = scan(long_clip, rois=[BOX], start_s=5, stop_s=30)
    assert scanned.time_s[[0, -1]].tolist() == pytest.approx([5, 30 - 1 / 30])
    for given, meant in (((12, 25), (12, 25)), ((0, 20), (5, 20)), ((18, None), (18, 30))):
        found = analyze(scanned, start_s=given[0], stop_s=given[1])
        assert_same_rates(found, analyze(long_clip, roi=BOX, start_s=meant[0], stop_s=meant[1]))


def test_a_stop_beyond_the_end_leaves_the_whole_video(clip):
    assert_same_rates(analyze(scan(clip, stop_s=60), stop_s=90), analyze(clip))


def test_regions_are_found_again_by_their_roi(clip, tmp_path):
    rois = ["forehead", BOX, MASK, "face", "frame"]
    path = stored(scan(clip, rois=rois), tmp_path)
    names = [region.name for region in Scan.load(path).regions]
    assert names == ["forehead", "60,60,100,75", "mask", "face", "frame"]
    expected = analyze_each(clip, rois=rois, method="pos")
    for found, each in zip(analyze_each(path, method="pos"), expected, strict=True):
        assert_same_rates(found, each, 0.02)
    for found, place in zip(analyze_each(path, rois=[MASK.copy(), list(BOX)]), (2, 1), strict=True):
        assert found.boxes.equal(expected[place].boxes)
    assert analyze(path).boxes.equal(expected[3].boxes)


def test_of_everyone_analyze_takes_the_largest():
    people = Face(bpm=60, center=(0.25, 0.5)), Face(bpm=95, center=(0.75, 0.5), size=0.55)
    scanned = scan(Video(*people, duration_s=6).to_numpy(), fps=30, everyone=True)
    assert [each.bpm for each in analyze_each(scanned)] == pytest.approx([60, 95], abs=1)
    assert analyze(scanned).bpm == pytest.approx(95, abs=1)


def test_another_frame_rate_needs_no_pixels(clip):
    found, expected = (analyze(each, fps=24) for each in (scan(clip), clip))
    assert (found.fps, len(found.pulse)) == (24, len(expected.pulse))
    assert found.bpm == pytest.approx(BPM * 24 / 30, abs=1)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"roi": "forehead"}, r"no such region as forehead \(it has face\).*again with that"),
        ({"roi": BOX}, r"again with that among its rois \(--roi\)"),
        ({"method": "bousefsaf"}, 'again with "bousefsaf" among its methods'),
        ({"method": "wedekind"}, 'again with "wedekind" among its methods'),
        ({"method": CustomMethod(abs, name="net")}, "net needs pictures.*give it the video"),
        ({"map_cell_px": 8}, r"again with map_cell_px=8 \(--map-cell 8\)"),
        ({"rotate": 90}, "again with rotate=90"),
        ({"decoder": "decord"}, "again with decoder='decord'"),
        ({"face_model": "yunet"}, "again with face_model='yunet'"),
        ({"fps": 25}, "only a part of its video.*again with fps=25"),
        ({"start_s": 0.5}, "holds only the part from 1 s to 7 s.*again from 0.5 s on"),
        ({"stop_s": 8}, "again from 0 s to 8 s"),
        ({"start_s": 7}, "holds only the part"),
    ],
    ids=str,
)
def test_an_option_that_needs_pixels_says_how_to_scan_again(options, remedy, short_scan):
    with pytest.raises(RppgError, match=remedy):
        analyze(short_scan, **options)


def test_a_part_that_is_too_short_or_empty_is_named(long_scan):
    with pytest.raises(TooShortError, match=r"from 33 s on is 3\.0 s long"):
        analyze(long_scan, start_s=33)
    with pytest.raises(VideoError, match="there is no frame from 50 s on"):
        analyze(long_scan, start_s=50)


def test_frames_that_were_left_out_are_named_where_they_matter(data):
    scanned = scan(data / "ubfc/subject5/vid.mp4", stop_s=8)
    with pytest.raises(RppgError, match=r"left out \d+ frames.*every_frame=True"):
        analyze(scanned, every_frame=True)
    with pytest.warns(VideoWarning, match="only rates up to.*every_frame=True"):
        analyze(scanned, band_bpm=(200, 700))


def test_what_was_lost_in_reading_is_told_again(frames, tmp_path):
    path = write(tmp_path / "a.mkv", frames)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.warns(VideoWarning) as first:
        scanned = scan(path)
    with pytest.warns(VideoWarning) as again:
        analyze(stored(scanned, tmp_path))
    assert [str(x.message) for x in again] == [str(x.message) for x in first]


def test_a_scan_is_no_source_of_frames(short_scan, tmp_path):
    for read in (scan, read_video):
        with pytest.raises(VideoError, match="holds no frames; give the video"):
            read(stored(short_scan, tmp_path))
    with pytest.raises(ValueError, match="methods must be names"):
        scan("absent.mp4", methods=[CustomMethod(abs, name="net")])


def test_the_command_saves_a_scan_and_measures_it_again(clip, command, tmp_path):
    path = tmp_path / "named like a table.csv"
    first = command("run", clip, "--roi", "face", "--roi", "60,60,100,75", "--save-scan", path)
    again = command("run", path, "--roi", "face", "--roi", "60,60,100,75")
    assert printed_rates(first[1]) == pytest.approx([BPM, BPM], abs=1)
    assert printed_rates(again[1]) == pytest.approx(printed_rates(first[1]), abs=0.11)
    status, out, _ = command("run", path, "--method", "chrom", "--report", tmp_path / "a.html")
    assert (status, printed_rates(out)) == (0, pytest.approx([BPM], abs=2))
    assert json.loads(command("run", path, "--json")[1])["source"] == str(clip)
    status, _, err = command("run", path, "--all-faces")
    assert (status, err.count("\n"), "(--all-faces)" in err) == (1, 1, True)
    assert command("run", path, "--save-scan", path)[0] == 2

"""A scan's file."""

import json
import os

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from rppg_torch import Measurement, RppgError, Scan, analyze, scan
from rppg_torch.pipeline.scan import packing, storage
from tests.helpers import BPM


@pytest.fixture(scope="module")
def scanned(clip):
    return scan(clip, rois=["forehead", "frame"], map_cell_px=16)


@pytest.fixture
def path(scanned, tmp_path):
    scanned.save(tmp_path / "a.scan.npz")
    return tmp_path / "a.scan.npz"


def repack(path, header=None, **changes):
    """Write it again as NumPy does, with the header last."""
    entries = dict(np.load(path, allow_pickle=False))
    text = json.dumps(json.loads(entries.pop("header").tobytes()) | (header or {}))
    entries = {name: x for name, x in (entries | changes).items() if x is not None}
    np.savez_compressed(path, **entries, header=np.frombuffer(text.encode(), np.uint8))


@given(arrays.arrays(np.uint16, arrays.array_shapes()))
def test_any_words_come_back_exactly(words):
    assert (packing.unpack_words(packing.pack_words(words)) == words).all()


@given(arrays.arrays(np.float32, (3, 7), elements=st.floats(-1, 2, width=32) | st.just(np.nan)))
def test_any_values_come_back_within_half_a_level_and_nan_stays(values):
    found = packing.unpack_levels(*packing.pack_levels(values, 16))
    np.testing.assert_allclose(found, values, atol=packing.COARSEST / 2 + 1e-6, rtol=0)


def test_a_still_series_is_kept_as_faithfully_as_a_noisy_one():
    sizes = np.array([[1e-5], [1e-3]])
    values = (0.5 + sizes * np.random.default_rng(0).normal(size=(2, 900))).astype(np.float32)
    errors = packing.unpack_levels(*packing.pack_levels(values, 32)) - values
    assert (np.abs(errors) / sizes).max(1) == pytest.approx([1 / 64] * 2, rel=0.3)


@given(arrays.arrays(np.float32, (2, 5), elements=st.floats(-1024, 1024, width=32)))
def test_floats_keep_the_bits_that_are_asked_for(values):
    bits = np.array([[7], [4]])
    errors = packing.unpack_floats(packing.pack_floats(values, bits)) - values
    assert (np.abs(errors) <= np.abs(values) / 2.0 ** (bits + 1) + 1e-37).all()


def test_what_is_loaded_is_what_was_saved(scanned, path):
    found = Scan.load(path)
    assert (found.source, found.time_s.equal(scanned.time_s)) == (scanned.source, True)
    for region, expected in zip(found.regions, scanned.regions, strict=True):
        assert (region.name, region.boxes.equal(expected.boxes)) == (expected.name, True)
        torch.testing.assert_close(region.cells, expected.cells, atol=7e-5, rtol=0)
    assert os.listdir(path.parent) == [path.name]


def test_a_failed_save_leaves_the_old_file(scanned, path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        scanned.save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, [path.name])


@pytest.mark.parametrize("name", ["a.npz", "a.mp4", "a.txt", "a"])
def test_the_header_tells_a_scan_by_any_name(name, path):
    repack(path)
    assert round(analyze(path.rename(path.with_name(name))).bpm) == BPM


def test_a_video_with_a_scans_name_is_still_a_video(frames, tmp_path):
    np.savez(tmp_path / "a.scan.npz", frames=frames, fps=30)
    assert round(analyze(tmp_path / "a.scan.npz").bpm) == BPM
    with pytest.raises(RppgError, match="is not a saved scan"):
        Scan.load(tmp_path / "a.scan.npz")


def test_a_newer_or_foreign_file_is_named(path, measurement, tmp_path):
    with pytest.raises(RppgError, match=r"is a saved scan, not a measurement.*Scan\.load"):
        Measurement.load(path)
    repack(path, {"version": storage.VERSION + 1}, time_s=None)
    for read in (analyze, Scan.load):
        with pytest.raises(RppgError, match="version 3, and this release reads up to 2; upgrade"):
            read(path)
    measurement.save(path)
    with pytest.raises(RppgError, match="is a saved measurement, not a scan"):
        Scan.load(path)
    with pytest.raises(RppgError, match="is a saved rppg-torch measurement"):
        analyze(path)
    with pytest.raises(RppgError, match="cannot be read"):
        Scan.load(tmp_path / "absent")


@pytest.mark.parametrize(
    "changes",
    [
        {"time_s": None},
        {"time_s": np.arange(9.0)},
        {"left_out_s": np.array([np.nan])},
        {"left_out_s": np.array([1e9])},
        {"compared": np.array([10**6])},
        {"faces_seen": np.array([{}])},
        {"regions.0.cells.scale": np.full((2, 10, 8, 3, 1), np.inf)},
        {"regions.0.boxes": np.zeros((3, 4))},
        {"header": {"regions": []}},
        {"header": {"reading": {}}},
        {"header": {"version": "one"}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_entries_that_do_not_fit_are_damage(changes, path):
    repack(path, **changes)
    with pytest.raises(RppgError, match="is damaged; scan the video again"):
        analyze(path)


@pytest.mark.parametrize("name", ["a.scan.npz", "a.npz"])
def test_a_cut_or_spoilt_file_is_damaged_and_never_misread(name, path):
    whole, expected = path.read_bytes(), Scan.load(path).regions[0].cells
    path, rng, refused = path.with_name(name), np.random.default_rng(0), 0
    for length in (300, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(RppgError, match="is damaged; scan the video again"):
            analyze(path)
    for place in rng.integers(len(whole), size=40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert Scan.load(path).regions[0].cells.equal(expected)
        except RppgError:
            refused += 1
    assert refused >= 35

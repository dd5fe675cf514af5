"""What was released keeps working. `released/` and `stored/` are only ever added to."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from torch.utils._pytree import tree_leaves

from rppg_torch import Measurement, Scan, analyze, analyze_each, analyze_traces, nn, report
from rppg_torch.collection import batch
from rppg_torch.collection.inputs import entry
from rppg_torch.functional.methods import METHODS
from rppg_torch.pipeline import storage
from rppg_torch.pipeline.pulse_map import MEASURED
from tests.promises.surface import RECORD, surface
from tests.table import CASES, label

STORED = Path(__file__).with_name("stored")
LATER_COLUMNS = "confidence,breaths_per_min,mean_interval_ms,sdnn_ms,rmssd_ms,release,build"
LATER_COLUMNS += ",method,region,person,start_s,stop_s,duration_s,answer"


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_every_released_name_signature_and_flag_still_exists(release):
    now = surface()
    for name, items in json.loads(
        (STORED.with_name("released") / f"{release}.json").read_text()
    ).items():
        assert set(items) <= set(now[name]), name
    released = "auto green pos chrom pbv lgi omit pca poh wedekind bousefsaf grid"
    assert all(name in METHODS for name in released.split())


def test_nothing_becomes_public_without_being_recorded():
    assert surface() == json.loads(RECORD.read_text())


def test_a_version_1_measurement_opens_whole():
    found = Measurement.load(STORED / "measurement-1.npz")
    assert (found.source, found.method, found.fps, found.window_s) == ("the array", "auto", 10, 10)
    assert (round(found.bpm), found.reliable, found.advice, found.warnings) == (77, True, (), ())
    assert (found.pulse.shape, found.boxes.shape, found.trace.shape) == ((120,), (120, 4), (3, 120))
    assert found.windows.time_s.tolist() == [5, 6, 7]
    assert found.windows.reliable.all()
    assert found.windows.confidence.min() > 0.9
    assert found.map.level.shape == found.map.power.shape == found.map.phase.shape
    assert found.map.picture.dtype == torch.uint8
    assert (found.confidence, found.band_bpm) == (found.windows.confidence.median(), (39, 240))


def test_a_version_2_measurement_opens_whole():
    found = Measurement.load(STORED / "measurement-2.npz")
    assert (round(found.bpm), found.reliable, found.band_bpm) == (77, True, (50, 200))
    assert 0.9 < found.confidence <= 1
    assert (found.pulse.shape, found.boxes.shape, found.trace.shape) == ((120,), (120, 4), (3, 120))
    assert found.windows.time_s.tolist() == [5, 6, 7]
    assert found.map.level.shape == found.map.power.shape


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("measurement-1-long.npz", (14.9999, 909.302, 18.631, 24.019)),
        ("measurement-2-long.npz", (14.9998, 909.306, 18.810, 24.250)),
        ("measurement-3.npz", (14.9999, 909.636, 19.035, 24.530)),
    ],
)
def test_a_stored_measurement_gives_the_vital_signs_that_it_gave(name, figures, tmp_path):
    Measurement.load(STORED / name).save(tmp_path / "again")
    for found in map(Measurement.load, (STORED / name, tmp_path / "again")):
        breathing, beats = found.breathing(), found.variability()
        given = (breathing.per_min, beats.mean_interval_ms, beats.sdnn_ms, beats.rmssd_ms)
        assert given == pytest.approx(figures, abs=0.002)
        assert (breathing.reliable, beats.reliable, len(beats.intervals_ms)) == (True, True, 39)
        assert (breathing.windows is not None) == (name == "measurement-3.npz")


def test_a_version_4_measurement_opens_whole(tmp_path):
    Measurement.load(STORED / "measurement-4.npz").save(tmp_path / "again")
    for found in map(Measurement.load, (STORED / "measurement-4.npz", tmp_path / "again")):
        assert (round(found.bpm), found.reliable, found._origin.start_s) == (77, True, 1)
        assert (found.map.perfused.shape, found.map.perfused.sum()) == ((9, 7), 33)
        cell = [float(getattr(found.map, name)[4, 3]) for name in MEASURED]
        assert cell == pytest.approx([0.0171, 0.0001, 0.0003, 0.0010], abs=6e-5)
        assert found.perfusion().amplitude.tolist() == pytest.approx([0.0175] * 3, abs=2e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_map_has_no_amplitudes_but_its_skin_has_a_perfusion(version, tmp_path):
    found = Measurement.load(STORED / f"measurement-{version}.npz")
    assert all(getattr(found.map, name).isnan().all() for name in MEASURED)
    assert (found.map.perfused.any(), found.map.level.any()) == (False, True)
    assert found.perfusion(window_s=None).amplitude.item() == pytest.approx(0.0175, abs=2e-4)
    assert len(report.plot_pulsatility_map(found, Figure().subplots()).images) == 2


def test_a_waveform_of_version_3_is_not_taken_for_skin(tmp_path, monkeypatch):
    found, write = analyze_traces(torch.arange(450.0).mul(0.25).sin(), fps=30), storage.write
    later = ("reference", "has_level")
    monkeypatch.setattr(storage, "VERSION", 3)
    monkeypatch.setattr(
        storage, "write", lambda to, x: write(to, {k: x[k] for k in x if k not in later})
    )
    found.save(tmp_path / "a")
    assert Measurement.load(tmp_path / "a").perfusion().amplitude.isnan().all()


def test_a_version_1_scan_opens_whole():
    found = Scan.load(STORED / "scan-1.npz")
    assert (found.source, found.time_s.tolist()) == ("the array", [k / 8 for k in range(256)])
    assert [region.name for region in found.regions] == ["face", "forehead"]
    assert [region.cells.shape for region in found.regions] == [(10, 8, 3, 256)] * 2
    assert found.regions[0].boxes[:, 0].isnan().nonzero().flatten().tolist() == [252, 253, 254, 255]
    assert found.regions[0].cells[5, 4, :, 100].tolist() == pytest.approx(
        [0.82538, 0.64995, 0.55605], abs=1e-5
    )
    for method in METHODS:
        assert analyze(found, method=method, band_bpm=(40, 200)).bpm == pytest.approx(77, abs=2)
    face, forehead = analyze_each(found, band_bpm=(40, 200))
    assert (face.reliable, forehead.reliable, face.map.level.shape) == (True, True, (4, 4))
    assert face.breathing().per_min == pytest.approx(15, abs=0.5)


def test_a_version_2_scan_opens_whole():
    found = analyze(STORED / "scan-2.npz", band_bpm=(40, 200))
    assert (round(found.bpm), found.other_faces, found.map.level.shape) == (77, 1, (4, 3))
    assert analyze(STORED / "scan-1.npz", band_bpm=(40, 200)).other_faces == 0


def test_a_version_1_collection_opens_whole_and_is_not_redone(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "collection-1", tmp_path / "out")
    before, counts = (folder / "summary.csv").read_text(), []
    states = {
        (r := json.loads(p.read_text()))["row"]["source"]: r["file"]
        for p in folder.glob("*/*/*.json")
    }
    monkeypatch.setattr(entry, "file_state", states.get)
    for _ in range(2):  # as it is migrated, and afterwards
        batch(sorted(states), folder, hop_s=2, progress=lambda done, total: counts.append(total))
        header, *rows = before.splitlines()
        later = (",,,,,,0.1.0,,auto,face,,0,,,", ",,,,,,0.1.0,,auto,face,,0,,12,rate")
        expected = [f"{header},{LATER_COLUMNS}", *map(str.__add__, rows, later)]
        assert (folder / "summary.csv").read_text().splitlines() == expected
    assert counts == [0, 0]
    broken, good = csv.DictReader(before.splitlines())
    assert (broken["status"], good["status"]) == ("failed", "ok")
    assert Measurement.load(folder / good["measurement"]).bpm == pytest.approx(
        float(good["bpm"]), abs=0.05
    )


def test_a_run_that_an_earlier_release_began_does_only_what_is_left(clip, tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "collection-1-begun", tmp_path / "out")
    [record] = (json.loads(path.read_text()) for path in folder.glob("*/*/*.json"))
    done, counts = record["row"]["source"], []
    monkeypatch.setattr(entry, "file_state", {done: record["file"]}.get)
    options = {"method": "poh", "options": {"by": 1}, "roi": "forehead", "band_bpm": (50, 200)}
    rows = batch([done, clip], folder, progress=lambda *count: counts.append(count), **options)
    assert counts == [(0, 1), (1, 1)]
    assert (rows[0]._asdict(), rows[1].status) == (record["row"], "ok")
    assert Measurement.load(folder / rows[0].measurement).method == "poh"


def test_a_version_2_collection_opens_whole_and_its_scans_serve(tmp_path):
    folder, counts = shutil.copytree(STORED / "collection-2", tmp_path / "out"), []
    before = [*csv.DictReader((folder / "summary.csv").read_text().splitlines())]
    (listed := tmp_path / "parts.csv").write_text(
        "video,start_s,stop_s,activity\n/videos/a.mp4,0,5,rest\n/videos/a.mp4,5,10,task\n"
    )
    batch(listed, folder, method=["auto", "pos"], progress=lambda _, total: counts.append(total))
    after = csv.DictReader((folder / "summary.csv").read_text().splitlines())
    assert counts == [0]
    assert [{name: row[name] for name in before[0]} for row in after] == before
    rates = [row.bpm for row in batch(folder, tmp_path / "new", method="green")]
    assert rates == pytest.approx([77, 77], abs=4)


def test_a_measurement_of_the_third_release_opens_whole():
    found = Measurement.load(STORED / "release-0.3.0/measurement.npz")
    figures = (found.bpm, found.breathing().per_min, found.variability().mean_interval_ms)
    assert figures == pytest.approx((76.9686, 15.0089, 779.969), abs=1e-3)
    assert (found.reliable, len(found.windows.bpm)) == (True, 23)
    assert (found.map.level.shape, found.map.level.sum()) == ((4, 3), 12)


def test_a_collection_of_the_third_release_keeps_every_cell_and_is_not_redone(
    tmp_path, monkeypatch
):
    folder, counts = shutil.copytree(STORED / "release-0.3.0/collection", tmp_path / "out"), []
    before = (folder / "summary.csv").read_text().splitlines()
    records = [json.loads(path.read_text()) for path in folder.glob("*/*/*.json")]
    monkeypatch.setattr(entry, "file_state", {x["row"]["source"]: x["file"] for x in records}.get)
    sources = [row["source"] for row in csv.DictReader(before)]
    good, _ = batch(sources, folder, method="pos", window_s=8, progress=lambda *x: counts.append(x))
    assert counts == [(0, 0)]
    for old, new in zip(before, (folder / "summary.csv").read_text().splitlines(), strict=True):
        assert new.startswith(f"{old},")
    assert Measurement.load(folder / good.measurement).bpm == pytest.approx(77, abs=0.05)


@pytest.mark.parametrize("name", ["modules-0.2.0.pt", "release-0.3.0/modules.pt"])
def test_whole_modules_that_an_earlier_release_saved_load_and_run(name):
    saved = torch.load(STORED / name, weights_only=False)
    pulse = saved["network"](saved["video"])
    torch.testing.assert_close(pulse, saved["pulse"], atol=1e-4, rtol=0)
    pulse.square().sum().backward()
    assert saved["network"][0].projection.grad.abs().sum() > 0

    cases = {label(case): case for case in CASES}
    assert len({type(module) for module in saved["modules"].values()}) == 43
    for key, module in saved["modules"].items():
        case = cases[key]
        boxes = {"boxes": case.options["boxes"]} if "boxes" in case.options else {}
        found = tuple(tree_leaves(module(*case.inputs, **boxes)))
        torch.testing.assert_close(found, case(), equal_nan=True)


def test_a_state_dict_of_the_third_release_loads():
    saved = torch.load(STORED / "release-0.3.0/modules.pt", weights_only=False)
    fresh = torch.nn.Sequential(
        nn.ExtractPulse(fps=10.0, method="pos", projection=torch.nn.Parameter(torch.zeros(2, 3))),
        nn.Bandpass(fps=10.0, band_hz=(torch.nn.Parameter(torch.tensor(2.0)), 3.0)),
    )
    fresh.load_state_dict(saved["state"])
    torch.testing.assert_close(fresh(saved["video"]), saved["pulse"], atol=1e-4, rtol=0)


def test_a_version_1_state_dict_loads():
    learnt = {"projection": torch.nn.Parameter(torch.zeros(2, 3)), "skin_bounds": torch.zeros(5)}
    module = nn.ExtractPulse(fps=30, method="pos", **learnt)
    module.load_state_dict(torch.load(STORED / "state-1.pt"))
    assert module.projection.tolist() == [[0, 1, -1], [-2, 1, 1]]
    assert module.skin_bounds.tolist() == [80, 77, 127, 133, 173]


@pytest.mark.parametrize(("version", "softness"), [(1, 3.0), (2, 0.5)])
def test_a_state_dict_loads_into_a_module_with_a_parameter_inside_its_options(version, softness):
    learnt = {"softness": torch.nn.Parameter(torch.tensor(3.0))}
    tensors = {"projection": torch.zeros(2, 3), "skin_bounds": torch.zeros(5)}
    module = nn.ExtractPulse(fps=30, options=learnt, **tensors)
    module.load_state_dict(torch.load(STORED / f"state-{version}.pt"))
    assert module.options["softness"].item() == softness
    assert module.skin_bounds.tolist() == [80, 77, 127, 133, 173]

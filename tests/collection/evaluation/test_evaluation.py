import csv
import json

import numpy as np
import pytest
import torch
from scipy import signal, stats

from rppg_torch import analyze
from rppg_torch.collection import evaluate, score_waveforms
from rppg_torch.collection.evaluation import metrics
from tests.helpers import small, ubfc_subject


def test_every_layout_is_scored_by_several_methods(layouts, command, tmp_path):
    status, out, _ = command(
        "evaluate", layouts, "--method", "auto,pos", "--json", "--out", tmp_path
    )
    rows = json.loads(out)["recordings"]
    assert status == 0
    assert [row["recording"] for row in rows[::2]] == [
        "1/0",
        "01-01/01-01",
        "5-gt",
        "mmpd/subject2/p2_0",
        "p003/v01/video_RAW",
        "s1/vid_s1_T1",
        "scamps/P000004",
        "subject1",
    ]
    subjects = "1 01 5-gt mmpd/subject2 p003 s1 scamps/P000004 subject1"
    assert [row["subject"] for row in rows[::2]] == subjects.split()
    assert all(row["mae"] < 1 and row["windows"] == 3 and row["snr_db"] > 0 for row in rows)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "bland-altman-auto.png",
        "bland-altman-pos.png",
        "evaluation.csv",
        "windows.csv",
    ]
    with (tmp_path / "windows.csv").open() as file:
        windows = [row for row in csv.DictReader(file) if row["method"] == "pos"]
    errors = [abs(float(row["bpm"]) - float(row["reference_bpm"])) for row in windows]
    assert np.mean(errors) == pytest.approx(json.loads(out)["pooled"][1]["mae"], abs=1e-4)


def test_no_face_is_a_failure_that_costs(layouts, tmp_path, command):
    ubfc_subject(tmp_path / "empty", small(12, 15, absent_s=(0, 99)))
    pairs = [
        (layouts / "s1/vid_s1_T1.avi", layouts / "s1/bvp_s1_T1.csv"),
        ("empty/vid.mp4", "empty/ground_truth.txt"),
    ]
    (tmp_path / "pairs.csv").write_text(
        "video,reference\n" + "".join(f"{a},{b}\n" for a, b in pairs)
    )
    found = evaluate(tmp_path / "pairs.csv")
    assert [(score.status, round(score.mae)) for score in found.recordings] == [
        ("ok", 0),
        ("failed", 30),
    ]
    assert found.pooled["auto"].mae > 10
    status, out, err = command("evaluate", tmp_path)
    assert (status, "failed" in out, "no face" in err) == (1, True, True)


def test_metrics_agree_with_scipy():
    truth, noise = np.random.default_rng(0).normal((80, 1), (10, 3), (50, 2)).T
    found = metrics.metrics(metrics.Comparison(truth, truth + noise, noise > 0, noise))
    assert found["pearson_r"] == pytest.approx(stats.pearsonr(truth, truth + noise)[0])
    assert found["rmse"] == pytest.approx(np.linalg.norm(noise) / 50**0.5)
    assert found["mape"] == pytest.approx(100 * np.abs(noise / truth).mean())
    limits = stats.norm.interval(0.95, noise.mean(), stats.tstd(noise))
    assert (found["lower_limit"], found["upper_limit"]) == pytest.approx(limits, abs=1e-3)


def test_intervals_agree_with_scipys_bootstrap_over_subjects():
    errors = np.random.default_rng(0).exponential(3, 12)
    subjects = [
        metrics.Comparison(np.full(50, 70.0), np.full(50, 70 + error), *np.zeros((2, 50)))
        for error in errors
    ]
    found = metrics.intervals(subjects)
    expected = stats.bootstrap([errors], np.mean, method="percentile", random_state=0)
    assert (found["mae_lower"], found["mae_upper"]) == pytest.approx(
        expected.confidence_interval, rel=0.05
    )
    assert metrics.intervals(subjects[:1]) == {}


def periodogram_peak(wave, fps):
    wave = signal.sosfiltfilt(signal.butter(3, [0.65, 3.5], "band", fs=fps, output="sos"), wave)
    freqs, power = signal.periodogram(wave, fps, nfft=2**15)
    return 60 * freqs[power.argmax()]


def test_the_video_protocol_scores_every_real_recording_by_its_peak(data):
    found = evaluate(data / "ubfc", protocol="video")
    assert [(each.status, each.windows) for each in found.recordings] == [("ok", 1)] * 8
    first = analyze(data / "ubfc/subject3/vid.mp4")
    ppg = np.loadtxt(data / "ubfc/subject3/ground_truth.txt")[0]
    expected = [periodogram_peak(wave, first.fps) for wave in (ppg, first.pulse.numpy())]
    assert np.ravel(found.recordings[0].comparison[:2]) == pytest.approx(expected, abs=0.2)
    assert found.pooled["auto"].mae_lower <= found.pooled["auto"].mae < 3


def test_a_window_as_long_as_a_real_recording_is_scored(data):
    pulses = {path.parent.name: np.loadtxt(path)[0] for path in data.glob("ubfc/*/*.txt")}
    found = score_waveforms(pulses, data / "ubfc", fps=29.5, window_s=600)
    assert [(each.status, each.windows) for each in found.recordings] == [("ok", 1)] * 8


def test_real_traces_are_scored_against_an_ecgs_rates(data):
    found = evaluate(data / "traces/face", methods=["auto", "pos"], subjects=["P1"])
    assert [each.status for each in found.recordings] == ["ok"] * 14
    estimates = found.recordings[0].estimates
    beat_s, bpm = np.loadtxt(data / "traces/face/P1H1.ref.csv", delimiter=",", skiprows=1).T
    for center_s, reference_bpm in zip(estimates.time_s[5:200], estimates.reference_bpm[5:200]):
        expected = stats.hmean(bpm[np.abs(beat_s - center_s) <= 5])
        assert reference_bpm == pytest.approx(expected, abs=1)
    assert np.nanmedian(np.abs(estimates.bpm - estimates.reference_bpm)) < 2


def wave(bpm, fps=30, duration_s=40):
    return torch.sin(2 * torch.pi * bpm / 60 * torch.arange(duration_s * fps) / fps)


@pytest.mark.parametrize(("protocol", "count"), [("windows", 31), ("video", 1)])
def test_waveforms_from_elsewhere_are_scored(protocol, count):
    pulses = {"a": wave(70), "b": wave(94).numpy(), "short": wave(70, duration_s=2)}
    references = {"a": wave(70, 64), "b": wave(90, 64), "short": wave(70, 64)}
    found = score_waveforms(pulses, references, fps=30, reference_fps=64, protocol=protocol)
    assert [round(each.mae) for each in found.recordings] == [0, 4, 30]
    assert [each.windows for each in found.recordings[:2]] == [count] * 2
    assert found.pooled["waveform"].error == "1 of 3 failed"
    assert score_waveforms(wave(70), wave(75), fps=30).pooled["waveform"].bias < -4.9
    with pytest.raises(ValueError, match="'c' has no reference"):
        score_waveforms({"c": wave(70)}, references, fps=30)


def test_lost_samples_drop_only_the_windows_that_lack_many():
    reference = wave(70)
    reference[::7], reference[900:] = torch.nan, torch.nan
    [found] = score_waveforms([wave(70)], [reference], fps=30).recordings
    assert (found.windows, found.dropped, found.mae < 0.2) == (21, 10, True)
    assert np.isnan(found.estimates.reference_bpm[21:]).all()


def test_a_missed_beat_does_not_lower_the_reference(tmp_path):
    np.savetxt(tmp_path / "beats.txt", np.delete(np.arange(0.3, 40, 0.8), 20))
    [found] = score_waveforms([wave(75)], [tmp_path / "beats.txt"], fps=30).recordings
    assert found.comparison.reference_bpm == pytest.approx([75] * 31)


@pytest.mark.parametrize(
    ("reference", "advice"),
    [(wave(70)[:30], "check its clock"), (0 * wave(70), "check the sensor")],
)
@pytest.mark.parametrize("protocol", ["windows", "video"])
def test_a_useless_reference_is_blamed_for_the_right_cause(reference, advice, protocol):
    [found] = score_waveforms([wave(70)], [reference], fps=30, protocol=protocol).recordings
    assert advice in found.error


def test_several_sets_are_pooled_by_any_column_and_parts_share_a_decoding(tmp_path, command):
    ubfc_subject(tmp_path / "lab/subject1", small(14, 12))
    pair = "lab/subject1/vid.mp4,lab/subject1/ground_truth.txt"
    (tmp_path / "field.csv").write_text(
        f"video,reference,start_s,stop_s,Skin type\n{pair},0,11,5\n{pair},2,,5\n{pair},4,,2\n"
    )
    sets = [tmp_path / "lab", tmp_path / "field.csv"]
    found = evaluate(sets, by=["skin_type", "data_set"], methods="poh", options={"by": "snr"})
    assert [(x.recording, x.windows) for x in found.recordings[:2]] == [
        ("lab/subject1", 5),
        ("field.csv/lab/subject1/vid.mp4, from 0 s to 11 s", 2),
    ]
    assert {name: own["poh"].windows for name, own in found.groups.items()} == {
        "Skin type=": 5,
        "Skin type=2": 1,
        "Skin type=5": 5,
        "data_set=field.csv": 6,
        "data_set=lab": 5,
    }
    assert found.groups["data_set=lab"]["poh"].mae == found.recordings[0].mae < 2
    status, out, _ = command("evaluate", *sets, "--by", "skin type", "--out", tmp_path)
    assert (status, "Skin type=5" in out) == (0, True)
    assert "Skin type=5,auto" in (tmp_path / "evaluation.csv").read_text()
    with pytest.raises(ValueError, match="no list has a column 'age'.*Skin type"):
        evaluate(sets, by="age")
    with pytest.raises(ValueError, match="scores whole recordings"):
        evaluate(sets, protocol="toolbox")
    [turned] = evaluate(sets[0], rotate=90, roi=(0, 130, 100, 160)).recordings
    assert turned.status == "ok"  # That box lies within the frame only once it is turned.

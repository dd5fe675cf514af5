import multiprocessing
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from itertools import islice

import av
import cv2
import numpy as np
import pyarrow.parquet as pq
import pytest

import rppg_torch
import rppg_torch.functional as F
from benchmarks import peers
from benchmarks.accuracy.ordinary import copy, pictures
from benchmarks.costs import cost
from rppg_torch.collection import ClipDataset, batch
from rppg_torch.synthetic.encoding import encode
from tests.helpers import write

UNTIMED_FRAMES = 330
DECODING = "threaded PyAV, decoding every frame"


@pytest.fixture
def recordings(data, timed, tmp_path):
    """Untimed, the first seconds of one show as well that both sides agree."""
    paths = sorted(data.glob("ubfc/*/vid.mp4"))
    if timed:
        return paths
    (folder := tmp_path / "ubfc/subject1").mkdir(parents=True)
    with av.open(str(paths[0])) as given, av.open(str(folder / "vid.mp4"), "w") as container:
        stream = container.add_stream_from_template(given.streams.video[0])
        for packet in islice(given.demux(video=0), UNTIMED_FRAMES):
            packet.stream = stream
            container.mux(packet)
    shutil.copy(paths[0].with_name("ground_truth.txt"), folder)
    return [folder / "vid.mp4"]


def copy_of(source, path, count, change=lambda frame: frame, fps=30, **options):
    """Encode again, at x264's default quality."""
    with av.open(str(source)) as container:
        frames = (f.to_ndarray(format="rgb24") for f in islice(container.decode(video=0), count))
        encode(path, map(change, frames), fps=fps, crf=23, **options)
    return path


def race_analyze(race, work, paths, device, target):
    ours, counts = race(
        f"{work} ({device})",
        lambda: [rppg_torch.analyze(path, device=device) for path in paths],
        DECODING,
        lambda: [peers.decode(path) for path in paths],
        target,
    )
    assert [len(found.pulse) for found in ours] == counts


def test_analyze(race, recordings, device):
    race_analyze(race, "`analyze`, the 8 UBFC recordings", recordings, device, 1.4)


def test_a_faces_map(race, recordings, device):
    def measure(**options):
        return [rppg_torch.analyze(path, device=device, **options) for path in recordings]

    work = f"`analyze` with a map of 8-pixel cells ({device})"
    ours, plain = race(work, partial(measure, map_cell_px=8), "the same with none", measure, 0.67)
    assert [found.bpm for found in ours] == pytest.approx([found.bpm for found in plain])
    assert all(found.map.amplitude.isfinite().any() == found.reliable for found in ours)


@pytest.mark.filterwarnings("ignore:.*frozen")
def test_many_boxes(race, recordings, timed, device):
    steps = range(0, 220, 22 if timed else 110)
    boxes = [(200 + x, 120 + y, 240 + x, 160 + y) for x in steps for y in steps]
    measure = partial(rppg_torch.analyze_each, recordings[0], device=device)
    work, middle = (
        f"`analyze_each`, {len(boxes)} boxes of 40 pixels ({device})",
        len(boxes) * 3 // 4,
    )
    ours, [alone] = race(
        work, partial(measure, rois=boxes), "one box", partial(measure, rois=[boxes[middle]]), 0.125
    )
    assert ours[middle].confidence == pytest.approx(alone.confidence, abs=0.01)
    assert ours[middle].bpm == pytest.approx(alone.bpm, abs=0.1)


def test_analyze_with_nothing_to_leave_out(race, recordings, tmp_path, device):
    options = {"crf": "23", "bf": "0", "preset": "fast"}
    paths = [tmp_path / f"{k}.mp4" for k in range(len(recordings[:3]))]
    for source, path in zip(recordings, paths):
        copy(source, path, "libx264", options)
    race_analyze(race, "`analyze`, 3 of them with no B-frames", paths, device, 0.9)


def test_analyze_1080p(race, recordings, timed, tmp_path, device):
    def enlarge(frame):
        return cv2.resize(frame[60:420], (1920, 1080), interpolation=cv2.INTER_CUBIC)

    count, preset = (1200, "veryfast") if timed else (245, "ultrafast")
    path = copy_of(recordings[0], tmp_path / "large.mp4", count, enlarge, 60, preset=preset)
    race_analyze(race, "`analyze`, 20 s at 1080p and 60 fps", [path], device, 1.7)


def test_batch(race, recordings, tmp_path, device):
    def only_decode():
        with multiprocessing.get_context("fork").Pool(2) as pool:
            return pool.map(partial(peers.decode, threads=1), recordings, 1)

    rows, counts = race(
        f"`batch`, the 8 UBFC recordings ({device})",
        lambda: batch(recordings, tempfile.mkdtemp(dir=tmp_path), workers=2, device=device),
        "two processes, only decoding",
        only_decode,
        1.05,
    )
    assert [row.status for row in rows] == ["ok"] * len(counts)


@pytest.fixture
def run_batch(tmp_path, device):
    def run(sources, **options):
        return batch(sources, tempfile.mkdtemp(dir=tmp_path), workers=2, device=device, **options)

    return run


def test_batch_by_four_methods(race, recordings, run_batch, device):
    four = partial(run_batch, recordings, method=["auto", "pos", "chrom", "green"])
    work = f"`batch`, UBFC by four methods ({device})"
    ours, theirs = race(work, four, "by one", partial(run_batch, recordings), 0.77)
    assert [row.bpm for row in ours[::4]] == [row.bpm for row in theirs]


def test_batch_of_a_tar(race, recordings, run_batch, tmp_path, device):
    with tarfile.open(tmp_path / "shard.tar", "w") as shard:
        for path in recordings:
            shard.add(path, f"{path.parent.name}.mp4")
    work, packed = f"`batch`, a tar of UBFC ({device})", partial(run_batch, shard.name)
    ours, theirs = race(work, packed, "the files", partial(run_batch, recordings), 0.9)
    assert [row.bpm for row in ours] == [row.bpm for row in theirs]


def test_parquet_memory(record, recordings, timed, tmp_path):
    rppg_torch.scan(recordings[0]).save(scan := tmp_path / "scan")

    def peak_mb(videos):
        (folder := tmp_path / str(videos)).mkdir()
        for number in range(videos):
            os.link(scan, folder / f"{number}.scan.npz")
        options = {"method": ["auto", "pos", "chrom", "green"], "parquet": True}
        call = f"rppg_torch.collection.batch({str(folder)!r}, {str(folder / 'out')!r}, **{options})"
        found = cost(call)[1] if timed else batch(folder, folder / "out", **options)
        assert pq.ParquetFile(folder / "out/summary.parquet").metadata.num_rows == 4 * videos
        return found

    few, many = map(peak_mb, (50, 500) if timed else (1, 2))
    if timed:
        work, costs = (
            "`batch` with Parquet, 2,000 results, peak memory",
            f"{many:.0f} MB | {few:.0f} MB",
        )
        record(work, "200 results", costs, few / many, 0.91)


@pytest.fixture
def scans(recordings, tmp_path):
    paths = [tmp_path / f"{path.parent.name}.scan.npz" for path in recordings]
    for video, path in zip(recordings, paths):
        rppg_torch.scan(video).save(path)
    return paths


def test_analyze_of_stored_scans(race, record, recordings, scans, timed, device):
    ours, theirs = race(
        f"`analyze`, the stored scans of UBFC ({device})",
        lambda: [rppg_torch.analyze(path, device=device) for path in scans],
        "the same, from the videos",
        lambda: [rppg_torch.analyze(path, device=device) for path in recordings],
        6,
    )
    assert [each.bpm for each in ours] == pytest.approx([each.bpm for each in theirs], abs=0.1)
    minutes = [len(each.pulse) / each.fps / 60 for each in ours]
    largest_mb = max(path.stat().st_size / 1e6 / length for path, length in zip(scans, minutes))
    assert largest_mb <= 1
    if timed:
        costs = f"{largest_mb:.2f} MB | 1 MB"
        record("The largest of those files, a minute", "a budget", costs, 1 / largest_mb, 1)


def test_batch_of_stored_scans(race, recordings, scans, tmp_path, device):
    def measure(sources):
        return batch(sources, tempfile.mkdtemp(dir=tmp_path), workers=2, device=device)

    ours, theirs = race(
        f"`batch`, the stored scans of UBFC ({device})",
        partial(measure, scans),
        "the same, from the videos",
        partial(measure, recordings),
        10,
    )
    assert [row.bpm for row in ours] == pytest.approx([row.bpm for row in theirs], abs=0.11)


def test_a_pause(race, record, recordings, timed, tmp_path):
    """33 s of frames, with and without 3 hours between their halves."""
    frames = [*islice(pictures(recordings[0]), 990 if timed else 300)]
    time_s, paused = np.arange(len(frames)) / 30, np.arange(len(frames)) >= len(frames) // 2
    ours, peer = (
        partial(
            rppg_torch.analyze, write(tmp_path / name, frames, time_s=time_s + paused * pause_s)
        )
        for name, pause_s in (("paused.mkv", 3 * 3600), ("whole.mkv", 0))
    )
    work, peer_name = "`analyze`, 33 s around a pause of 3 hours", "the same with no pause"
    found, whole = race(work, ours, peer_name, peer, 0.5)
    assert len(found.pulse) == pytest.approx(len(whole.pulse) + 3 * 3600 * whole.fps, rel=1e-3)
    if timed:
        assert found.bpm == pytest.approx(whole.bpm, abs=3)
        ours_mb, peer_mb = (
            cost(f"rppg_torch.analyze({str(x.args[0])!r})")[1] for x in (ours, peer)
        )
        costs = f"{ours_mb:.0f} MB | {peer_mb:.0f} MB"
        record("The same, in peak memory", peer_name, costs, peer_mb / ours_mb, 0.5)


def test_the_tensor_functions(race, recordings, timed, device):
    path, part = recordings[0], {"stop_s": None if timed else 6}

    def measure():
        clip = rppg_torch.read_video(path, device=device, **part)
        return F.measure(clip.video, fps=clip.fps, boxes=rppg_torch.track_faces(clip))

    work = f"`read_video`, `track_faces` and `F.measure` ({device})"
    rate, _ = race(work, measure, DECODING, partial(peers.decode, path), 0.4)
    assert rate.bpm.item() == pytest.approx(rppg_torch.analyze(path, **part).bpm, abs=3)


def test_track_boxes(race, recordings, timed, device):
    clip = rppg_torch.read_video(recordings[0], device=device, stop_s=None if timed else 6)
    faces = rppg_torch.track_faces(clip)
    follow = partial(F.track_boxes, clip.video, faces[0])
    boxes, _ = race(
        f"`F.track_boxes` ({device})", follow, DECODING, partial(peers.decode, recordings[0]), 3
    )
    assert (boxes - faces).abs().mean() < 0.1 * (faces[..., 2] - faces[..., 0]).mean()


def test_cached_clips(race, recordings, timed, tmp_path):
    source = recordings[0].parents[1 if timed else 0]
    cached, plain = (ClipDataset(source, cache=cache) for cache in (tmp_path / "cache", None))
    drawn = range(0, len(plain), 9)
    ours, theirs = race(
        f"{len(drawn)} cached clips of 160 x 72 x 72",
        lambda: [cached[k]["video"].mean().item() for k in drawn],
        "the same, uncached",
        lambda: [plain[k]["video"].mean().item() for k in drawn],
        100,
    )
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_start_up(race, recordings, tmp_path):
    clip = copy_of(recordings[0], tmp_path / "short.mp4", 300)
    printed, _ = race(
        "`rppg-torch run`, 10 s clip, second start",
        lambda: subprocess.check_output([sys.executable, "-m", "rppg_torch", "run", clip]),
        '`python -c "import torch"`',
        lambda: subprocess.check_call([sys.executable, "-c", "import torch"]),
        0.5,
        3,
    )
    assert b"10.0 s at 30.0 fps" in printed

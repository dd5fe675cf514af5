"""Collections in archives, at URLs and in memory."""

import io
import os
import tarfile
import zipfile

import pytest

from rppg_torch.collection import ClipDataset, batch
from tests.collection.runs.test_batch import redone, summary
from tests.video.test_streams import SECRET, Flaky, flaky, memory  # noqa: F401

NAMES = ("../../escaped.mp4", "/root.mp4", "a/twice.mp4", "a/twice.mp4", "a/._hidden.mp4", "a.json")


def packed(path, clips):
    contents = zip(NAMES, (clip.read_bytes() for clip in [*clips, clips[0]]))
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for number, (name, data) in enumerate(contents):
                archive.writestr(name, data, (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)[number % 2])
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else "w:gz") as archive:
        link = tarfile.TarInfo("link.mp4")
        link.type, link.linkname = tarfile.SYMTYPE, str(clips[0])
        archive.addfile(link)
        for name, data in contents:
            (info := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return path


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("name", ["a.tar", "a.zip", "a.tar.gz"])
def test_each_member_has_a_row_and_nothing_is_unpacked(name, clips, tmp_path):
    (folder := tmp_path / "in/deep").mkdir(parents=True)
    shard, out = packed(folder / name, clips), tmp_path / "out"
    rows = batch(shard, out)
    assert [row.bpm for row in rows] == pytest.approx([60, 75, 90, 105], abs=2)
    assert rows[3].source == f"{name[2:5]}://a/twice.mp4::{shard} (2)"
    assert not [*tmp_path.rglob("*.mp4")]
    assert redone(tmp_path / "in", out) == redone([f"{folder}/*.{name[2:]}", shard], out) == 0
    packed(shard, clips[::-1])
    assert batch(shard, out)[0].bpm == pytest.approx(120, abs=3)


@pytest.mark.parametrize("cut", ["within a member", "between two"])
def test_a_shard_that_was_cut_short_gives_what_it_has_and_says_so(cut, clips, tmp_path):
    with tarfile.open(shard := packed(tmp_path / "a.tar", clips)) as archive:
        os.truncate(shard, archive.getmembers()[3].offset + 2000 * (cut == "within a member"))
    rows = batch(shard, tmp_path / "out")
    assert [row.status for row in rows[:2]] == ["ok", "ok"]
    assert {row.status for row in rows[2:]} == {"failed"}
    assert "cut short" in rows[-1].error


def test_folders_globs_lists_and_shards_at_urls(memory, clips, tmp_path):  # noqa: F811
    memory.pipe({f"/set/{k}/v.mp4": clips[k].read_bytes() for k in range(2)})
    memory.pipe(
        {"/set/list.txt": b"1/v.mp4\n", "/a.tar": packed(tmp_path / "a.tar", clips).read_bytes()}
    )
    rows = batch("memory://set", tmp_path)
    assert [(row.source, round(row.bpm / 15)) for row in rows] == [
        ("memory://set/0/v.mp4", 4),
        ("memory://set/1/v.mp4", 5),
    ]
    assert redone(["memory://set/*/*.mp4", "memory://set/list.txt"], tmp_path) == 0
    assert [row.status for row in batch("memory://a.tar", tmp_path / "shard")] == ["ok"] * 4
    assert len(ClipDataset(["memory://set", tmp_path / "a.tar"], clip_frames=30).recordings) == 6


def test_bytes_open_files_and_file_urls(clips, tmp_path):
    with clips[2].open("rb") as file:
        sources = [clips[0].read_bytes(), clips[1].read_bytes(), file, clips[3].as_uri()]
        rows = batch(sources, tmp_path)
        assert [row.bpm for row in rows] == pytest.approx([60, 75, 90, 105], abs=2)
        assert [row.source for row in rows[2:]] == [*map(str, clips[2:4])]
        assert redone([sources[1], *sources[1:]], tmp_path) == 1


def test_a_failed_read_is_tried_again_and_no_credential_is_kept(flaky, clips, tmp_path, command):  # noqa: F811
    url, out = flaky(clips[3]), tmp_path / "out"
    (tmp_path / "list.csv").write_text(f"video,mirror\n{url},{url}\n")
    Flaky.good_bytes = 3000
    status, *printed = command("batch", tmp_path / "list.csv", "--out", out, "--keep-scans")
    assert (status, "try again" in summary(out)[0]["error"]) == (1, True)
    printed += [path.read_bytes().decode("latin-1") for path in out.rglob("*.*") if path.is_file()]
    Flaky.good_bytes = None
    [row] = batch(tmp_path / "list.csv", out, keep_scans=True, parquet=True)
    assert row.bpm == pytest.approx(105, abs=2)
    printed += [f"{path}{path.read_bytes()}" for path in out.rglob("*") if path.is_file()]
    assert SECRET not in str(printed)
    Flaky.is_reachable = False  # A finished result outlasts an outage, and a new signature.
    assert batch(url.replace(SECRET, "renewed"), out, parquet=True) == [row]

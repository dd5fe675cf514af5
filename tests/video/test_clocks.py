"""Sources whose true times are not their timestamps."""

from datetime import datetime, timedelta
from pathlib import Path

import av
import cv2
import numpy as np
import pytest

from rppg_torch import VideoError, VideoWarning, analyze, read_video
from rppg_torch.video.images.readers import list_images
from rppg_torch.video.images.times import times_beside, times_in_names
from tests.helpers import BPM, small, write

pytestmark = pytest.mark.filterwarnings("error::rppg_torch.VideoWarning")


def android(path, frames, captured, played):
    def tag(container):
        container.metadata["com.android.capture.fps"] = f"{captured:f}"

    return write(path, frames, fps=played, before=tag, options={"movflags": "use_metadata_tags"})


@pytest.mark.parametrize("decoder", ["pyav", "decord"])
def test_android_slow_motion_is_put_on_its_true_clock(decoder, tmp_path):
    path = android(tmp_path / "a.mp4", small(8, 60, bpm=100).to_numpy(), 60, 30)
    with pytest.warns(VideoWarning) as notes:
        found = analyze(path, decoder=decoder, start_s=2)
    assert "shot at 60 fps and plays at 30" in str(notes[0].message)
    assert (round(found.bpm), round(found.fps), len(found.pulse)) == (100, 60, 360)
    assert round(analyze(path, fps=30).bpm) == 50


@pytest.mark.parametrize("played", [30, 24, 15])
def test_the_tag_of_a_real_time_recording_changes_nothing(played, frames, tmp_path):
    path = android(tmp_path / "a.mp4", frames[:20], 30, played)
    with av.open(str(path)) as container:
        assert "com.android.capture.fps" in container.metadata
    assert read_video(path).fps == pytest.approx(played)


def millis(form):
    return lambda moment, k: moment.strftime(form.replace("%3", f"{moment.microsecond // 1000:03}"))


NAMES = {
    form: millis(form)
    for form in (
        *("%H-%M-%S.%3", "%H.%M.%S.%f", "%Hh%Mm%Ss%3", "%H%M%S.%3", "%H%M%S_%3", "%M-%S.%3"),
        *("%Y-%m-%d_%H-%M-%S.%3", "cam2_%Y%m%d_%H%M%S_%3", "%Y%m%d%H%M%S%3", "%y%m%d%H%M%S%f"),
        *("%d.%m.%Y %H.%M.%S,%3", "%m-%d-%Y %I.%M.%S.%3 %p", "%Y%m%dT%H%M%S%3Z", "%I-%M-%S-%3"),
    )
} | {
    "a counter after": lambda moment, k: f"{moment:%H-%M-%S.%f}_{k:05}",
    "a counter before": lambda moment, k: f"{k}_{moment:%H-%M-%S.%f}",
    "no leading zeros": lambda m, k: f"{m.hour}_{m.minute}_{m.second}_{m.microsecond // 1000}",
    "no trailing zeros": lambda m, k: f"{m:%H-%M}-{round(m.second + m.microsecond / 1e6, 3)}",
    "Unix, then a counter": lambda moment, k: f"{moment.timestamp():.3f}_{k}",
}


@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
@pytest.mark.parametrize("start", ["10:15:52", "11:59:00", "12:59:30", "23:59:01"])
def test_any_date_and_time_in_the_names_is_read(name, start):
    first, time_s = datetime.fromisoformat(f"2026-12-31 {start}"), np.arange(1200) / 10 + 0.033
    paths = [Path(name(first + timedelta(seconds=t), k) + ".bmp") for k, t in enumerate(time_s)]
    order = np.random.default_rng(0).permutation(len(paths))
    found = times_in_names([paths[k] for k in order])
    assert found == pytest.approx(time_s[order] - time_s[0], abs=0.002)


@pytest.mark.parametrize(
    "name",
    [
        lambda k: f"{k:09}",
        lambda k: f"{10 * k:09}",
        lambda k: f"s1_2_3_{k:04}",
        lambda k: f"10-15-{k // 30:02}_{k % 30:02}",
        lambda k: f"2026-12-31_10-15-52_{k:03}",
        lambda k: f"take{k // 300}_{k % 300 / 30:.3f}",
    ],
)
def test_a_counter_is_not_taken_for_a_time(name):
    assert times_in_names([Path(f"{name(k)}.png") for k in range(900)]) is None


def test_images_named_by_the_time_of_day_give_the_true_rate(tmp_path):
    video = small(70, 6, bpm=96)
    for frame, time_s in zip(video.frames(), video.time_s):
        moment = datetime(2026, 1, 1, 11, 59, 52) + timedelta(seconds=time_s)
        cv2.imwrite(str(tmp_path / f"{moment:%I-%M-%S.%f %p}.bmp"), frame[..., ::-1])
    with pytest.warns(VideoWarning, match="up to 162"):
        found = analyze(tmp_path)
    assert (round(found.bpm), len(found.pulse)) == (96, 420)


TABLES = {
    "images/times.txt": ("", lambda k, t: f"{t:.4f}"),
    "images/log.csv": ("frame,timestamp\n", lambda k, t: f"{k},{1685590249 + t:.4f}"),
    "frames_timestamp.csv": (
        "Frame;Time (ms)\n",
        lambda k, t: f"{k};{1000 * t:.1f}".replace(".", ","),
    ),
    "images.txt": ("# when, and which\n", lambda k, t: f"{t + 5:.4f} images/{k}.png"),
    "images/a.tsv": ("", lambda k, t: f"{k}\t{1e9 * t:.0f}"),
    "images/b.csv": ("file,time\nlost.png,10:15:00\n", lambda k, t: f"{k}.png,10:15:{t + 1:07.4f}"),
}


@pytest.mark.parametrize("table", TABLES)
def test_times_come_from_a_table_beside_the_images(table, tmp_path):
    (folder := tmp_path / "images").mkdir()
    time_s, (header, row) = np.arange(50) ** 1.1 / 30, TABLES[table]
    for k in range(50):
        (folder / f"{k}.png").touch()
    (folder / "notes.txt").write_text("Taken on the 3rd\n")
    np.savetxt(folder / "pulse.csv", np.sin(time_s))
    (tmp_path / table).write_text(header + "".join(f"{row(*x)}\n" for x in enumerate(time_s)))
    assert times_beside(folder, list_images(folder)) == pytest.approx(time_s, abs=1e-3)


def test_a_table_of_times_is_used_or_said_not_to_fit(frames, tmp_path):
    for k, frame in enumerate(frames[::2]):
        cv2.imwrite(str(tmp_path / f"{k}.bmp"), frame[..., ::-1])
    np.savetxt(tmp_path / "times.txt", np.arange(120) / 15)
    assert round(analyze(tmp_path).bpm) == BPM
    np.savetxt(tmp_path / "times.txt", np.arange(100) / 15)
    with pytest.raises(VideoError, match="100 times for 120 images; give their fps"):
        analyze(tmp_path)


def test_chapters_are_one_recording(frames, tmp_path, command):
    parts = [write(tmp_path / f"{k}.mp4", frames[80 * k :][:80]) for k in range(3)]
    assert read_video(parts).time_s.numpy() == pytest.approx(np.arange(240) / 30)
    assert read_video(parts, start_s=2, stop_s=6).time_s[[0, -1]].tolist() == pytest.approx(
        [2, 179 / 30]
    )
    assert round(analyze(parts).bpm) == BPM
    assert "8.0 s at 30.0 fps" in command("run", *parts)[1]
    with pytest.raises(VideoError, match="absent.mp4 does not exist"):
        analyze([parts[0], tmp_path / "absent.mp4"])

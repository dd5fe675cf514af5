import csv
import json

import av
import numpy as np
import pytest

from rppg_torch import VideoError, analyze, analyze_traces, scan
from rppg_torch.report import overlay, write_overlay
from tests.helpers import BPM, small

CHEEKS, WALL = np.s_[:, 62:70, 68:92], np.s_[:, 5:20, 5:30]


def decoded(path):
    with av.open(str(path)) as container:
        stream = container.streams.video[0].codec_context
        assert (stream.name, stream.pix_fmt) == ("h264", "yuv420p")
        return np.stack([x.to_ndarray(format="rgb24") for x in container.decode(video=0)])


def green(frames, place):
    return frames[place][..., 1].mean((1, 2))


@pytest.fixture
def written(monkeypatch):
    """The texts that are drawn."""
    texts, write = set(), overlay._write
    monkeypatch.setattr(overlay, "_write", lambda *x: texts.add(x[1]) or write(*x))
    return texts


@pytest.mark.parametrize("map_cell_px", [None, 6])
def test_the_skin_flushes_with_the_pulse_and_the_wall_does_not(
    frames, map_cell_px, written, tmp_path
):
    write_overlay(analyze(frames, fps=30, map_cell_px=map_cell_px), frames, tmp_path / "a.mp4")
    shown = decoded(tmp_path / "a.mp4")
    assert shown.shape == frames.shape
    assert np.corrcoef(-green(shown, CHEEKS), small().pulse[0])[0, 1] > 0.9
    assert green(shown, CHEEKS).std() > 4 * green(frames, CHEEKS).std()
    assert np.abs(green(shown, WALL) - green(frames, WALL)).max() < 3
    assert written == {"", f"{BPM:.0f} bpm"}
    data = (tmp_path / "a.mp4").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")  # A browser can then play it as it loads.


def test_with_no_pulse_there_is_no_number_and_no_flush(written, tmp_path):
    frames = small(amplitude=0).to_numpy()
    write_overlay(analyze(frames, fps=30, map_cell_px=6), frames, tmp_path / "a.mp4")
    assert green(decoded(tmp_path / "a.mp4"), CHEEKS).std() < 0.5
    assert written == {"", "no reliable pulse"}


def test_the_part_and_the_turn_are_remembered(frames, tmp_path):
    sideways = np.rot90(frames, -1, (1, 2))
    found = analyze(sideways, fps=30, rotate=90, start_s=2, map_cell_px=6)
    found.save(tmp_path / "saved")
    write_overlay(found.load(tmp_path / "saved"), sideways, tmp_path / "a.mp4")
    shown = decoded(tmp_path / "a.mp4")
    assert shown.shape == frames[60:].shape
    assert np.corrcoef(-green(shown, CHEEKS), small().pulse[0, 60:])[0, 1] > 0.9


def test_what_cannot_be_drawn_on_is_refused_and_leaves_no_file(measurement, clip, tmp_path):
    target = tmp_path / "a.mp4"
    with pytest.raises(VideoError, match="give the video that was measured"):
        write_overlay(measurement, clip, target)
    with pytest.raises(VideoError, match="holds no frames"):
        write_overlay(measurement, scan(clip), target)
    with pytest.raises(ValueError, match="would replace the video"):
        write_overlay(measurement, clip, clip)
    with pytest.raises(ValueError, match="measured from traces"):
        write_overlay(analyze_traces(measurement.pulse, fps=30), clip, target)
    assert not [*tmp_path.iterdir()]


def test_the_command_shows_amplitudes_and_delays_with_their_errors(command, clip, tmp_path):
    rois = ("--roi", "56,45,80,80", "--roi", "80,45,104,80")
    files = ("--csv", tmp_path / "a.csv", "--overlay", tmp_path / "a.mp4")
    status, text, _ = command("run", clip, *rois, *files)
    assert (status, text.count("% of the skin's green"), text.count("ms after region 1")) == (
        0,
        2,
        1,
    )
    assert len(decoded(tmp_path / "a.mp4")) == 240
    first, second = json.loads(command("run", clip, *rois, "--json")[1])["measurements"]
    assert second["perfusion"] == pytest.approx(first["perfusion"], rel=0.2)
    assert 0 < second["perfusion_error"] < second["perfusion"] / 5
    assert abs(second["delay_s"]) < 3 * second["delay_error_s"] < 0.05
    with (tmp_path / "a.csv").open() as file:
        *_, row = csv.DictReader(file)
    assert [*row][-4:] == ["perfusion", "perfusion_error", "delay_s", "delay_error_s"]
    assert float(row["perfusion"]) == pytest.approx(second["perfusion"], rel=0.02)

"""`read_video` and `stream_video`."""

import av
import numpy as np
import pytest
import torch

from rppg_torch import VideoError, VideoWarning, analyze, read_video, stream_video
from tests.helpers import small, write

NUMBERED = [np.full((96, 128, 3), 20 + k, np.uint8) for k in range(200)]


def test_frames_and_times_are_pyavs(clip):
    found = read_video(clip)
    with av.open(str(clip)) as container:
        pictures = [(f.time, f.to_ndarray(format="rgb24")) for f in container.decode(video=0)]
    time_s, frames = map(np.array, zip(*pictures))
    assert (found.video.dtype, found.time_s.dtype, found.fps) == (torch.uint8, torch.float64, 30)
    np.testing.assert_allclose(found.time_s, time_s, atol=1e-9)
    assert np.abs(found.video.permute(0, 2, 3, 1).numpy() - frames.astype(int)).mean() < 1.5


@pytest.mark.parametrize("chunk_frames", [1, 100, 10**9])
def test_a_stream_joins_up_to_the_whole(chunk_frames, clip):
    chunks, whole = list(stream_video(clip, chunk_frames=chunk_frames)), read_video(clip)
    assert all(len(chunk.video) == chunk_frames for chunk in chunks[:-1])
    assert torch.equal(torch.cat([chunk.video for chunk in chunks]), whole.video)
    assert torch.equal(torch.cat([chunk.time_s for chunk in chunks]), whole.time_s)


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts"])
@pytest.mark.filterwarnings("error")
def test_a_part_is_exactly_that_part_of_the_whole(codec, suffix, tmp_path):
    path = write(tmp_path / f"a.{suffix}", NUMBERED, codec, tags={"gop_size": 24})
    whole = read_video(path)
    for start_s in (0.5, *np.arange(2.2, 3.5, 0.11), 6):
        part = read_video(path, start_s=start_s, stop_s=start_s + 1)
        kept = (whole.time_s > start_s - 1e-6) & (whole.time_s < start_s + 1 - 1e-6)
        torch.testing.assert_close(part.time_s, whole.time_s[kept])
        assert torch.equal(part.video, whole.video[kept])


def test_deep_video_keeps_its_bits(tmp_path):
    frames = [np.full((16, 16, 3), 30_000 + 50 * k, np.uint16) for k in range(5)]
    found = read_video(write(tmp_path / "a.mkv", frames, "ffv1", "gbrp16le")).video
    assert found[:, 0, 0, 0].tolist() == [30_000 + 50 * k for k in range(5)]


def test_losses_and_empty_parts_are_reported(clip, tmp_path):
    path = write(tmp_path / "a.mkv", small(4).to_numpy())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.warns(VideoWarning, match="cut short"):
        read_video(path)
    with pytest.raises(VideoError, match=r"no frame from 20 s on .* 8\.0 s long"):
        read_video(clip, start_s=20)
    with pytest.raises(ValueError, match="stop_s must be after"):
        stream_video(clip, start_s=2, stop_s=2)


@pytest.mark.parametrize("decoder", ["pyav", "decord"])
def test_a_part_is_measured_alone(decoder, tmp_path):
    frames = [*small(6, bpm=60).to_numpy(), *small(6, bpm=100).to_numpy()]
    path = write(tmp_path / "a.mp4", frames)
    first, second = (analyze(path, decoder=decoder, **p) for p in ({"stop_s": 6}, {"start_s": 6}))
    assert (first.bpm, second.bpm) == pytest.approx((60, 100), abs=1)
    assert len(first.pulse) == len(second.pulse) == 180

"""Batches whose items all differ in length and frame rate: one pass, and each as it is alone."""

import math

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils._pytree import tree_flatten_with_path, tree_leaves

import rppg_torch.functional as F
from benchmarks.calls import calls_of
from rppg_torch.functional.methods import METHODS
from tests.table import noise

# Frames a second and seconds: under a window, over `poh`'s, slow, fast, and on the common clock.
CLOCKS = [(25, 12.3), (60, 7.1), (7, 33), (30, 16), (12.5, 3), (29.97, 10.4)]
LONG = [(5, 109), (6, 207), (5, 112), (9, 8)]  # ending in each piece, and in its margin
BOXES = torch.tensor([[[2.0, 1, 6, 5], [0.5, 0.5, 3, 4]]])


def wave(fps, duration_s, seed):
    """A pulse that breathing swings, with that breathing, key frames and noise."""
    time_s = torch.arange(round(fps * duration_s), dtype=torch.float64) / fps
    breath = torch.sin(2 * torch.pi * (0.2 + 0.02 * seed) * time_s)
    beat = torch.sin(2 * torch.pi * (1.1 + 0.13 * seed) * time_s + 0.3 * breath)
    return beat + breath + time_s * 1.7 % 1 + 0.1 * noise(len(time_s), seed=seed)


def clip(fps, duration_s, seed):
    level = wave(fps, duration_s, seed).view(-1, 1, 1, 1)
    skin = torch.tensor([0.8, 0.55, 0.45]).view(3, 1, 1) + 0.03 * noise(8, 10)
    blood = torch.tensor([0.4, 1.0, 0.7]).view(3, 1, 1)
    return skin - 0.003 * level * blood + 0.002 * noise(len(level), 3, 8, 10, seed=seed) ** 3 / 3


def batch_of(make, clocks, padding=math.nan):
    items = [make(*clock, seed) for seed, clock in enumerate(clocks)]
    fps = torch.tensor([fps for fps, _ in clocks], dtype=torch.float64)
    padded = pad_sequence(
        [*items, items[0].new_zeros(3 + max(map(len, items)), *items[0].shape[1:])], True, padding
    )
    return items, padded[:-1], {"fps": fps, "lengths": [len(item) for item in items]}


def assert_each_is_as_alone(function, make, clocks, **options):
    items, padded, timing = batch_of(make, clocks)
    found, _ = tree_flatten_with_path(function(padded, **timing, **options))
    for k, item in enumerate(items):
        alone = tree_leaves(function(item, fps=clocks[k][0], **options))
        for (path, values), own in zip(found, alone, strict=True):
            name, count = f"{path} of item {k}", own.shape[-1:] if own.ndim else ()
            is_series = values[k].shape != own.shape
            start, rest = values[k].tensor_split(count, -1) if is_series else (values[k], None)
            torch.testing.assert_close(
                start, own, atol=1e-9, rtol=1e-7, equal_nan=True, msg=lambda m, n=name: f"{n}: {m}"
            )
            if is_series:
                is_nan = any(word in name for word in ("time_s", "bpm", "per_min"))
                assert rest.isnan().all() if is_nan else not rest.any(), name


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("function", [F.measure, F.extract_pulse])
def test_a_clip_is_as_it_is_alone(function, method):
    assert_each_is_as_alone(function, clip, CLOCKS, boxes=BOXES, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"window_s": 14, "hop_s": 0.7, "band_bpm": (50, 170)},
        {"window_s": 5},
        {"method": "pca", "options": {"by": "snr", "softness": 1.0}},
        {"method": "wedekind", "options": {"by": "mm2", "separation": "pca"}},
    ],
    ids=str,
)
def test_so_it_is_with_any_options(options):
    assert_each_is_as_alone(F.measure, clip, CLOCKS, **options)


@pytest.mark.parametrize(
    "clocks",
    [CLOCKS, LONG, [(30, 11), (30, 5)], [(20, 9), (40, 9)], [(25, 6)] * 2, [(9, 0.3), (30, 5)]],
    ids=str,
)
@pytest.mark.parametrize(
    ("function", "make", "options"),
    [
        (F.track_rate, wave, {}),
        (F.track_breathing, wave, {}),
        (F.track_variability, wave, {}),
        (F.measure_breathing, clip, {"boxes": BOXES}),
        (F.extract_pulse, clip, {}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_so_are_rates_breaths_and_beats(function, make, options, clocks):
    assert_each_is_as_alone(function, make, clocks, **options)


def test_those_items_have_something_to_agree_on():
    _, padded, timing = batch_of(wave, [(25, 40), (20, 33)])
    assert F.track_rate(padded, **timing).bpm.round().tolist() == [66, 74]
    assert F.track_breathing(padded, **timing).per_min.round().tolist() == [12, 13]
    assert (F.track_variability(padded, **timing).rmssd_ms > 1).all()


def test_so_is_a_face_that_comes_and_goes():
    items, padded, timing = batch_of(clip, CLOCKS[:4], padding=255)
    boxes = BOXES + 0.2 * noise(4, padded.shape[1], 1, 1).float().sigmoid()
    boxes[0, 280:], boxes[1, :90], boxes[2, 50:70] = math.nan, math.nan, math.nan
    found = F.measure(padded, boxes=boxes, **timing)
    for k, item in enumerate(items):
        alone = F.measure(item, boxes=boxes[k, : len(item)], fps=CLOCKS[k][0])
        torch.testing.assert_close(found.pulse[k, :, : len(item)], alone.pulse)
        torch.testing.assert_close(found.confidence[k], alone.confidence)


@pytest.mark.parametrize("method", ["auto", "poh", "bousefsaf"])
def test_so_is_its_gradient(method):
    def gradient(video, **timing):
        found = F.measure(video.requires_grad_(), boxes=BOXES, method=method, **timing)
        return torch.autograd.grad(
            (found.bpm + found.confidence).sum() + found.pulse.pow(3).sum(), video
        )[0]

    items, padded, timing = batch_of(clip, CLOCKS[:2], padding=0)
    for found, item, (fps, _) in zip(gradient(padded, **timing), items, CLOCKS):
        torch.testing.assert_close(found[: len(item)], gradient(item, fps=fps))
        assert not found[len(item) :].any()


@pytest.mark.parametrize(
    ("function", "make", "options"),
    [
        *(
            (function, wave, {})
            for function in (F.track_rate, F.track_breathing, F.track_variability)
        ),
        *(
            (function, clip, {"boxes": BOXES})
            for function in (F.measure_breathing, F.extract_pulse)
        ),
        *((F.measure, clip, {"method": method}) for method in METHODS),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_more_items_take_no_more_calls_and_never_wait_for_the_device(function, make, options):
    def calls(clocks, device="cpu"):
        _, padded, timing = batch_of(make, clocks)
        signals = padded.float().to(device).requires_grad_()
        return calls_of(lambda: function(signals, **timing, **options))

    few = [(20, 2), (12, 11), (50, 3)]
    calls(few, "meta")  # where a tensor has no values to wait for
    calls(few)  # a first call also makes what is kept
    assert calls([*few, (15, 5), (24, 3), (31, 2)]) <= 1.02 * calls(few)

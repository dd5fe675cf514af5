"""Batches as a DataLoader makes them, and samples that are not numbers."""

import inspect
import math
import re
from pathlib import Path

import pytest
import torch

import rppg_torch.functional as F
from tests.table import CASES, COUNT, label, noise, total, video


def takes(name, *options):
    return any(option in inspect.signature(getattr(F, name)).parameters for option in options)


def taking(*options):
    cases = [case for case in CASES if takes(case.name, *options)]
    return pytest.mark.parametrize("case", [case for case in cases if case.batched], ids=label)


def tone(bpm, count, fps=30):
    return torch.sin(2 * torch.pi * bpm / 60 * torch.arange(count) / fps)


def assert_starts_with(batched, alone):
    for padded, own in zip(batched, alone, strict=True):
        part = padded[tuple(slice(size) for size in own.shape)]
        torch.testing.assert_close(part, own, equal_nan=True, atol=1e-6, rtol=1e-5)


@taking("fps", "lengths")
@pytest.mark.parametrize("padding", [0.0, math.nan])
def test_a_padded_item_is_as_it_is_alone(case, padding):
    short, inputs, alone = 45, [], []
    for values in case.inputs:
        inputs.append(values.clone())
        if COUNT in values.shape:
            time = values.shape.index(COUNT) - 1
            inputs[-1][0].narrow(time, short, COUNT - short).fill_(padding)
            alone.append(values[0].narrow(time, 0, short))
        else:
            alone.append(values[0])
    found = case(*inputs, lengths=torch.tensor([short, COUNT]))
    assert_starts_with([x[0] for x in found], case(*alone))
    assert_starts_with([x[1] for x in found], case(*(x[1] for x in case.inputs)))


def test_the_manual_says_of_each_function_whether_it_takes_lengths():
    manual = (Path(__file__).parents[3] / "docs/training.md").read_text()
    table = manual.partition("| An uneven batch")[2].partition("\n\n")[0]
    listed = {
        name: "no `lengths`" not in kind
        for kind, names in re.findall(r"^\| (.*) \| (.*) \|$", table, re.M)
        for name in re.findall(r"`(\w+)`", names)
    }
    assert listed == {case.name: takes(case.name, "lengths") for case in CASES}


@pytest.mark.parametrize("case", [case for case in CASES if case.batched], ids=label)
def test_an_empty_batch_gives_an_empty_result(case):
    options = {"fps": torch.empty(0), "lengths": []} if takes(case.name, "fps") else {}
    first, *rest = (values[:0] for values in case.inputs)
    found = case(first.clone().requires_grad_(case.smooth), *rest, **options)
    assert [x.shape[0] for x in found] == [0] * len(case())
    assert any(x.requires_grad for x in found) == case.smooth


def test_no_regions_are_an_empty_batch_too_but_nothing_is_fitted_to_them():
    assert F.track_rate(torch.zeros(2, 0, 330), fps=30).windows.bpm.shape == (2, 0, 2)
    with pytest.raises(ValueError, match="at least one item"):
        F.fit_markov(torch.zeros(0, 300), fps=30)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("method", ["pos", "bousefsaf"])
@pytest.mark.parametrize("rows", [2, 4])
def test_nan_padding_leaves_the_bounds_their_gradient(dtype, method, rows):
    def gradient(padding):
        frames, bounds = video().to(dtype), torch.tensor([80.0, 77, 127, 133, 173])
        frames[0, 45:, :, :rows] = padding
        options = {"skin": True, "skin_softness": 8, "skin_bounds": bounds.requires_grad_()}
        pulse = F.extract_pulse(frames, fps=10, method=method, lengths=[45, COUNT], **options)
        pooled, masks = (
            F.pool(frames, **options).traces,
            F.skin_mask(frames, softness=8, bounds=bounds),
        )
        losses = (pulse.pow(3), pooled[..., :45], masks[:, :45])
        return [torch.autograd.grad(loss.sum(), bounds)[0] for loss in losses]

    torch.testing.assert_close(gradient(math.nan), gradient(0))


@taking("fps")
def test_each_item_has_its_own_fps(case):
    rates = case.options["fps"] * torch.tensor([1.0, 1.25])
    found = case(fps=rates)
    for k, fps in enumerate(rates.tolist()):
        assert_starts_with([x[k] for x in found], case(*(x[k] for x in case.inputs), fps=fps))


def test_short_clips_in_a_padded_batch_have_their_own_rates():
    clips = [5 + tone(bpm, count) for bpm, count in ((103, 300), (66, 600), (140, 300))]
    batch, lengths = torch.nn.utils.rnn.pad_sequence(clips, batch_first=True), [300, 600, 300]
    assert F.heart_rate(batch, fps=30, lengths=lengths).round().tolist() == [103, 66, 140]
    found = F.track_rate(batch, fps=30, lengths=lengths)
    assert found.bpm.round().tolist() == [103, 66, 140]
    assert found.windows.reliable.sum(-1).tolist() == [1, 11, 1]


def test_a_value_per_item_serves_all_of_its_regions():
    signals = tone(72, 300).expand(2, 2, -1)
    assert F.heart_rate(signals, fps=torch.tensor([30, 25])).round().tolist() == [
        [72, 72],
        [60, 60],
    ]


def test_rates_and_losses_read_neither_fps_nor_lengths_from_the_device(fake_cuda):
    with fake_cuda:
        signal, fps = torch.empty(2, 300, device="cuda"), torch.empty(2, device="cuda")
        lengths = torch.empty(2, dtype=torch.long, device="cuda")
        assert F.heart_rate(signal, fps=fps, lengths=lengths).shape == (2,)
        assert F.snr_loss(signal, fps, fps=fps, lengths=lengths).is_cuda
        assert F.negative_pearson_loss(signal, signal, lengths=lengths).is_cuda


# These work sample by sample, or give NaN a meaning of its own.
LOCAL = (
    "rgb_to_luv",
    "rgb_to_ycbcr",
    "skin_mask",
    "measure_traces",
    "pool",
    "pool_labels",
    "pool_polygons",
    "fill_gaps",
    "resample",
    "track_boxes",
    "variability",
)


@pytest.mark.parametrize("case", [c for c in CASES if c.smooth and c.name not in LOCAL], ids=label)
def test_a_nan_sample_gives_nan_and_spoils_no_other_item(case):
    first, *rest = case.inputs
    first = first.clone()
    first[0][tuple(size // 2 for size in first.shape[1:])] = math.nan
    found = case(first.requires_grad_(), *rest)
    assert found[0][0].isnan().all()
    torch.testing.assert_close([x[1] for x in found], [x[1] for x in case()], equal_nan=True)
    assert torch.autograd.grad(total(found), first)[0][1].isfinite().all()


def test_a_nan_sample_is_never_reliable_nor_chosen():
    signal = tone(103, 600)
    signal[200] = math.nan
    found = F.track_rate(signal, fps=30)
    assert (found.bpm.isnan(), found.confidence, found.reliable) == (True, 0, False)
    assert F.select_component(torch.stack([signal, noise(600).float()]), fps=30) == 1


SIGNALS, VIDEO = torch.zeros(3, 3, 50), torch.zeros(9, 3, 8, 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.resample(SIGNALS, SIGNALS[0], fps=30), r"\(3, 1, 50\).*got \(3, 50\)"),
        (lambda: F.heart_rate(SIGNALS, fps=torch.ones(2)), r"\(3,\).*got \(2,\)"),
        (lambda: F.heart_rate(SIGNALS, fps=torch.zeros(3)), "positive"),
        (lambda: F.heart_rate(SIGNALS, fps=30, lengths=[50, 51, 50]), "1 to 50"),
        (lambda: F.pool(VIDEO, mask=torch.ones(6, 8)), r"\(9, 8, 6\).*got \(6, 8\)"),
        (lambda: F.pool(VIDEO, mask=torch.ones(5, 8, 6)), r"\(9, 8, 6\).*got \(5, 8, 6\)"),
        (lambda: F.pool(VIDEO + 150, skin=True), "divide by 255"),
        (lambda: F.measure(VIDEO + 150, fps=30), "divide by 255"),
        (lambda: F.measure(VIDEO, fps=30, boxes=torch.ones(5, 1, 4)), r"\(9,\).*got \(5, 1, 4\)"),
        (lambda: F.track_boxes(VIDEO, torch.ones(9, 1, 4)), r"\(R, 4\); got \(9, 1, 4\)"),
    ],
)
def test_a_wrong_shape_or_scale_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

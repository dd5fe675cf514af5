"""Every public function with sample inputs, for the tests that all of them must pass."""

from typing import NamedTuple

import torch
from torch.utils._pytree import tree_leaves

import rppg_torch.functional as F
from rppg_torch.functional.methods import METHODS

FPS, COUNT = 10.0, 64
FREQS = [0.8, 0.95, 1.1, 1.3, 1.5, 1.8]


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def signal(*middle, seed=0):
    turns = torch.tensor([1.13, 1.57], dtype=torch.float64)[:, None] * torch.arange(COUNT) / FPS
    wave = torch.sin(2 * torch.pi * turns + seed).view(2, *[1] * len(middle), COUNT)
    return wave + 0.1 * noise(2, *middle, COUNT, seed=seed)


def traces():
    blood = torch.tensor([[0.4], [1.0], [0.7]])
    return torch.tensor([[0.8], [0.6], [0.5]]) + 0.01 * (
        blood * signal(3) + 0.2 * noise(2, 3, COUNT, seed=1) ** 3
    )


def video():
    return (
        0.5 * traces().mT[..., None, None]
        + torch.tensor([0.4, 0.3, 0.25]).view(3, 1, 1)
        + 0.002 * noise(2, COUNT, 3, 4, 6)
    )


def separable():
    """Its thirds differ by noise that is not Gaussian, without which ICA has no one answer."""
    return video() + 0.001 * (noise(2, COUNT, 1, 1, 3, seed=2) ** 3).repeat_interleave(2, -1)


def blobs():
    """Three frames of a smooth spot that moves."""
    x = torch.arange(16, dtype=torch.float64) - 0.3 * torch.arange(6).view(2, 3, 1)
    spot = torch.exp(-(((x - 7) / 3) ** 2))
    return (spot[..., None] * spot[..., None, :]).unsqueeze(2).repeat(1, 1, 3, 1, 1)


class Case(NamedTuple):
    name: str
    inputs: tuple  # each with a batch of two first
    options: dict
    smooth: bool = True  # it has a gradient
    batched: bool = True

    def __call__(self, *inputs, **options):
        found = getattr(F, self.name)(*(inputs or self.inputs), **self.options | options)
        return tuple(tree_leaves(found))


RATE = {"fps": FPS}
WINDOWS = RATE | {"window_s": 4.0, "hop_s": 1.0, "freqs_hz": FREQS}
BOX = torch.tensor([[[0.5, 0.25, 5.5, 3.5]]])
CASES = [
    Case("rgb_to_luv", (video()[:, :2],), {}),
    Case("rgb_to_ycbcr", (video()[:, :2],), {}),
    Case("normalized_difference", (video()[:, :4],), {}),
    Case("skin_mask", (video()[:, :2],), {"softness": 4.0}),
    Case(
        "pool",
        (video()[:, :3],),
        {"boxes": BOX, "grid": (2, 2), "color": "luv", "skin": True, "skin_softness": 4.0},
    ),
    Case("pool_labels", (video()[:, :3], noise(2, 3, 4, 6).round().long()), {"count": 2}),
    Case("pool_polygons", (video()[:, :3], 2 + 2 * noise(2, 3, 2, 4, 2)), {"color": "luv"}),
    Case("fill_gaps", (signal(3), noise(2, COUNT) > -1), {}),
    *(
        Case(
            "extract_pulse",
            (separable() if name == "wedekind" else video(),),
            RATE | {"method": name},
        )
        for name in METHODS
    ),
    *(Case(name, (signal(),), RATE) for name in ("bandpass", "detrend", "split_bands", "snr")),
    Case("resample", (signal(), noise(2, COUNT).abs().cumsum(-1)), {"fps": 1.0, "samples": 40}),
    *(Case(name, (signal(),), WINDOWS) for name in ("stft", "spectrogram")),
    Case("heart_rate", (signal(),), RATE),
    Case("heart_rate", (signal(),), RATE | {"softness": 0.5}),
    Case("respiration_rate", (signal(),), {"fps": 2.0}),
    Case("track_ridge", (F.spectrogram(signal(), **WINDOWS),), {"freqs_hz": FREQS, "hop_s": 1.0}),
    *(Case(name, (traces(),), RATE) for name in ("pos", "chrom")),
    *(Case(name, (traces(),), {}) for name in ("pbv", "lgi", "omit", "pca", "fastica", "jade")),
    Case("select_component", (signal(3),), RATE, smooth=False),
    Case("blend_components", (signal(3),), RATE),
    Case("fit_markov", (signal(),), RATE, smooth=False, batched=False),
    Case("cwt", (signal(),), RATE | {"freqs_hz": FREQS}),
    Case("icwt", (F.cwt(signal(), fps=FPS, freqs_hz=FREQS),), RATE | {"freqs_hz": FREQS}),
    *(Case(name, (signal(),), RATE) for name in ("wavelet_filter", "pulse_amplitude")),
    Case("phase_delay", (signal(), signal(seed=1)), RATE),
    Case("lock_in", (signal(), signal(seed=1)), RATE),
    Case("lock_in", (signal(), signal(seed=1)), RATE | {"window_s": 4.0}),
    Case("beat_times", (signal(),), RATE | {"max_beats": 12}),
    Case("variability", ((1 + 0.05 * noise(2, 20)).cumsum(-1),), {}),
    Case("track_rate", (signal(),), RATE),
    Case("measure", (video(),), RATE | {"boxes": BOX}),
    Case("measure", (video(),), RATE | {"method": "pos"}),
    Case("measure_traces", (F.pool(video(), boxes=BOX, grid=(2, 2)).traces[:, 0],), RATE),
    Case("track_breathing", (signal(),), {"fps": 2.0}),
    Case("measure_breathing", (video(),), RATE | {"boxes": BOX, "region": "chest"}),
    Case("track_variability", (signal(),), RATE),
    Case("track_boxes", (blobs(), torch.tensor([[[2.0, 2, 13, 13]]] * 2).double()), {}),
    Case("pulsatility_map", (signal(2, 2),), RATE),
    Case("negative_pearson_loss", (signal(), signal(seed=1)), {"reduction": "none"}),
    Case(
        "snr_loss",
        (signal(), torch.tensor([68.0, 94.0], dtype=torch.float64)),
        RATE | {"reduction": "none"},
    ),
]
# For the slow tests, the first case of each function.
ONE_EACH = [*{case.name: case for case in reversed(CASES)}.values()]


def label(case):
    return "-".join([case.name, case.options.get("method", "")]).rstrip("-")


def cast(values, dtype, device="cpu"):
    complex_dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    kinds = [
        complex_dtype if x.is_complex() else dtype if x.is_floating_point() else None
        for x in values
    ]
    return [x.to(device, kind) for x, kind in zip(values, kinds)]


def total(outputs):
    """A scalar that depends on every finite output, with weights so that nothing cancels."""
    parts = [torch.view_as_real(x) if x.is_complex() else x for x in outputs if x.requires_grad]
    return sum((x.nan_to_num() * noise(x.numel()).view(x.shape).to(x)).sum() for x in parts)

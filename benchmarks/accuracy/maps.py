"""Whether maps, amplitudes and delays are honest: python -m benchmarks.accuracy.maps DATA"""

import sys
from itertools import islice
from pathlib import Path

import numpy as np
import torch

import rppg_torch
import rppg_torch.functional as F
from benchmarks.accuracy.ordinary import pictures
from rppg_torch._core.options import PULSE_BAND_HZ
from rppg_torch._core.timing import even
from rppg_torch.functional.estimator import EvenClock
from rppg_torch.functional.perfusion import map_cells
from rppg_torch.functional.pixels import crop_boxes

FPS, LATE_FRAMES, PLANTED = 30.0, 2, 0.002
CHEEKS = ((0.15, 0.5, 0.4, 0.75), (0.6, 0.5, 0.85, 0.75))  # as shares of a face's box


def within(first, second, error):
    return ((first - second).abs() <= 2 * error).float().mean().item()


def planted(face, finger_folder):
    """Plant another person's finger PPG in the upper half of a real face's fine cells."""
    greens, picture, areas = face._map
    finger = torch.tensor(np.loadtxt(finger_folder / "ground_truth.txt")[0]).float()
    count = min(greens.shape[-1], len(finger) - LATE_FRAMES)
    reference, late = finger[LATE_FRAMES:][:count], finger[:count] - finger.mean()
    blood = PLANTED * late / F.lock_in(late, reference, fps=FPS).amplitude
    greens, middle = greens[..., :count].clone(), len(greens) // 2
    greens[:middle] *= torch.exp(-blood)
    seen, clock = areas[:count, 0].isfinite(), EvenClock(even(FPS, count))
    cells = map_cells(greens, seen, picture / 255, clock, reference, PULSE_BAND_HZ)

    found, alive = cells.found, torch.zeros_like(cells.perfused)
    alive[: middle - 1] = found.amplitude[: middle - 1].isfinite()
    return {
        "planted amplitudes": within(found.amplitude[alive], PLANTED, found.amplitude_error[alive]),
        "planted delays": within(
            found.delay_s[alive], LATE_FRAMES / FPS, found.delay_error_s[alive]
        ),
        "marked cells that are false": float(
            cells.perfused[middle + 1 :].sum() / cells.perfused.sum()
        ),
    }


def agreement(first, second, name, error_name, cells=...):
    error = getattr(first, error_name).hypot(getattr(second, error_name))[cells]
    return within(getattr(first, name)[cells], getattr(second, name)[cells], error)


def halves(scan):
    """Compare the two halves of a recording, whose true pulse may differ too."""
    middle_s = float(scan.time_s[-1]) / 2
    parts = [rppg_torch.analyze_each(scan, **{end: middle_s}) for end in ("stop_s", "start_s")]
    if not all(face.reliable for face, *_ in parts):
        return {}
    maps = [face.map for face, *_ in parts]
    both = maps[0].perfused & maps[1].perfused
    wholes = [face.perfusion(window_s=None) for face, *_ in parts]
    found = {
        "halves, cells' amplitudes": agreement(*maps, "amplitude", "amplitude_error", both),
        "halves, cells' delays": agreement(*maps, "delay_s", "delay_error_s", both),
        "halves, perfusion": agreement(*wholes, "amplitude", "amplitude_error"),
    }
    if all(left.reliable for _, left, _ in parts):
        cheeks = [right.relative_to(left) for _, left, right in parts]
        found["halves, delay between the cheeks"] = agreement(*cheeks, "delay_s", "delay_error_s")
    return found


def disturbed(video):
    """Return the ratios of `perfusion` after noise in each pixel, and after half the exposure."""
    frames, rng = np.stack([*islice(pictures(video), 900)]), np.random.default_rng(0)

    def perfusion(gain, noise):
        grain = rng.normal(0, noise, (2, *frames.shape[1:])).astype(np.float32).ravel()
        shown = np.empty_like(frames)
        for index, frame in enumerate(frames):
            own = grain[rng.integers(frame.size) :][: frame.size].reshape(frame.shape)
            shown[index] = (np.float32(gain) * frame + own).round().clip(0, 255)
        found = rppg_torch.analyze(shown, fps=FPS)
        return float(found.perfusion().amplitude.nanmedian())

    plain = perfusion(1, 0)
    return {
        "perfusion with noise of 0.5%": perfusion(1, 0.005 * 255) / plain,
        "perfusion at half the exposure": perfusion(0.5, 0.5) / plain,
    }


def scanned(video):
    boxes = rppg_torch.track_faces(video, tilt=True)[:, 0]
    cheeks = [crop_boxes(boxes, crop) for crop in CHEEKS]
    return rppg_torch.scan(video, rois=["face", *cheeks], methods="auto", map_cell_px=8)


if __name__ == "__main__":
    folders, rows = sorted(Path(sys.argv[1]).glob("ubfc/*")), []
    for folder, other in zip(folders, folders[1:] + folders[:1]):
        scan = scanned(folder / "vid.mp4")
        face, left, right = rppg_torch.analyze_each(scan)
        across = right.relative_to(left)
        print(
            f"{folder.name}: perfusion {face.perfusion(window_s=None).amplitude.item():.3%}; cheek "
            f"to cheek {1000 * across.delay_s:+.0f} ± {1000 * across.delay_error_s:.0f} ms"
        )
        rows.append(planted(scan.regions[0], other) | halves(scan) | disturbed(folder / "vid.mp4"))
    for name in dict.fromkeys(name for row in rows for name in row):
        column = np.array([row[name] for row in rows if name in row])
        spread = f"{len(column)} faces, {np.nanmin(column):.1%} to {np.nanmax(column):.1%}"
        print(f"{name}: {np.nanmean(column):.1%}; {spread}")

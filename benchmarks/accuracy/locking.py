"""Whether the errors of `lock_in` are honest: python -m benchmarks.accuracy.locking DATA

Another person's finger PPG is planted in the cells of each UBFC face. Their noise is then real, and
the face's own pulse is a part of it.
"""

import sys
from pathlib import Path

import numpy as np
import torch

import rppg_torch
import rppg_torch.functional as F

FPS, DELAY_S = 30.0, 2 / 30
SIZE_IN_ERRORS = 6  # Each cell's pulse is planted at so many times its error with none.


def coverage(video, finger_folder, window_s):
    """Return the shares of amplitudes and of delays that lie within two errors of the truth."""
    [face] = rppg_torch.scan(video, methods="auto", every_frame=True).regions
    greens = face.cells[:, :, 1].flatten(0, 1).log()
    finger, shift = np.loadtxt(finger_folder / "ground_truth.txt")[0], round(DELAY_S * FPS)
    count = min(greens.shape[-1], len(finger) - shift)
    finger, greens = torch.tensor(finger[: count + shift]).float(), greens[:, :count]
    reference, late = finger[shift:], finger[:count]

    def lock(signal, window_s):
        return F.lock_in(signal, reference, fps=FPS, window_s=window_s)

    noise = lock(greens, window_s).amplitude_error.view(len(greens), -1).median(-1).values
    planted = SIZE_IN_ERRORS * noise[:, None] * late / lock(late, None).amplitude
    truth, found = lock(planted, window_s), lock(greens + planted, window_s)
    are_within = (
        (found.amplitude - truth.amplitude).abs() <= 2 * found.amplitude_error,
        (found.delay_s - DELAY_S).abs() <= 2 * found.delay_error_s,
    )
    return [marks.float().mean().item() for marks in are_within]


if __name__ == "__main__":
    folders = sorted(Path(sys.argv[1]).glob("ubfc/*"))
    for window_s in (None, 20, 10):
        pairs = zip(folders, folders[1:] + folders[:1])
        shares = np.array([coverage(face / "vid.mp4", finger, window_s) for face, finger in pairs])
        for name, column in zip(("amplitudes", "delays"), shares.T):
            spread = f"{column.min():.1%} to {column.max():.1%}"
            print(f"{window_s or 'whole'}: {column.mean():.1%} of {name}; by face, {spread}")

"""Steps that depend on the step before, which tensor calls could only take one at a time."""

import numpy as np

from rppg_torch._kernels.cpu.jit import kernel


@kernel
def straight_runs(signals: np.ndarray, change: float, slopes: np.ndarray, ends: np.ndarray) -> None:
    """Fill in the slope of the run before each sample, and whether that run ends there."""
    for item, signal in enumerate(signals):
        anchor, slope, steps = signal[0], 0.0, 0
        slopes[item, 0], ends[item, 0] = 0, False
        for t in range(1, len(signal)):
            longer = (signal[t] - anchor) / (steps + 1)
            ended = steps > 0 and abs(longer - slope) >= change * abs(slope)
            slopes[item, t], ends[item, t] = slope, ended
            if ended:
                anchor, slope, steps = signal[t - 1], signal[t] - signal[t - 1], 1
            else:
                slope, steps = longer, steps + 1

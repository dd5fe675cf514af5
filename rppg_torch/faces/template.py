"""Sub-pixel following of a patch from frame to frame (Lucas and Kanade 1981)."""

import numpy as np

from rppg_torch._core.template import MAX_SHIFT_CELLS, MAX_ZOOM, SIDE, log_weight
from rppg_torch._kernels.cpu import planes as kernels
from rppg_torch.video.frame import Frame

_Y, _X = np.mgrid[:SIDE, :SIDE] - (SIDE - 1) / 2
_WEIGHTS = np.exp(log_weight(_X, _Y)).ravel()
_WEIGHTS /= _WEIGHTS.sum()


class Template:
    """The look of `box` in one frame. Changes of brightness and small tilts do not move it."""

    def __init__(self, frame: Frame, box: np.ndarray) -> None:
        patch = frame.brightness(box, (SIDE, SIDE)).astype(float)
        patch -= patch.ravel() @ _WEIGHTS
        patch /= np.sqrt(patch.ravel() ** 2 @ _WEIGHTS) + 1e-6
        dy, dx = np.gradient(patch)
        effects = [dx, dy, _X * dx + _Y * dy, patch, _X * dy - _Y * dx, np.ones_like(_X), _X, _Y]
        design = np.reshape(effects, (len(effects), -1))
        weighted = design * _WEIGHTS
        solver = np.linalg.solve(weighted @ design.T + 1e-9 * np.eye(len(design)), weighted)
        self._solver = np.vstack([solver[:4], weighted[3]])

    def align(self, frame: Frame, box: np.ndarray) -> float:
        """Move `box` in place to where it looks most like the template; return the correlation."""
        return kernels.align(
            frame.planes[0], frame.width, box, self._solver, _WEIGHTS, MAX_SHIFT_CELLS, MAX_ZOOM
        )

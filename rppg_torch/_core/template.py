"""How a region is followed, by `track_boxes` and by the face tracker's kernel alike."""

from typing import Any

SIDE = 24  # cells: enough for eyes, nose and mouth, and coarse enough for fast motion
MAX_SHIFT_CELLS, MAX_ZOOM = 2.0, 0.05  # in one step; beyond these a linear model says little
MOMENTUM = 0.5  # the share of its last move that a box is expected to repeat
RENEW_BELOW = 0.9  # correlation with the template under which a new one is taken
LOST_BELOW = 0.5  # correlation under which a patch is no longer the region


def log_weight(x: Any, y: Any) -> Any:
    """Weigh cells by their place from the centre: the corners show background, which stays put."""
    return -((x / (0.36 * SIDE)) ** 4) - (y / (0.46 * SIDE)) ** 4

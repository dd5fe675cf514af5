"""Operations on pixels. Other packages use only the names below, which are internal."""

from rppg_torch.functional.pixels.alignment import (
    LOST_BELOW,
    MOST_STRAIN,
    RENEW_BELOW,
    Anchor,
    anchor_at,
    locate,
)
from rppg_torch.functional.pixels.boxes import (
    WHOLE,
    Crop,
    cell_crops,
    crop_boxes,
    part_boxes,
    upright,
)
from rppg_torch.functional.pixels.maps import LEVEL_SIGMAS
from rppg_torch.functional.pixels.planes import fill_rgb, plane_means, rgb_means
from rppg_torch.functional.pixels.shapes.kernel_choice import polygon_weights

__all__ = [
    "LEVEL_SIGMAS",
    "LOST_BELOW",
    "MOST_STRAIN",
    "RENEW_BELOW",
    "WHOLE",
    "Anchor",
    "Crop",
    "anchor_at",
    "cell_crops",
    "crop_boxes",
    "fill_rgb",
    "locate",
    "part_boxes",
    "plane_means",
    "polygon_weights",
    "rgb_means",
    "upright",
]

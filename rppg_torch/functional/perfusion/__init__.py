"""Where the pulse is, found by locking cells in to it. Other packages use only the names below."""

from rppg_torch.functional.perfusion.carrier import reference_pulse
from rppg_torch.functional.perfusion.cell_map import CellMap, darkening, map_cells
from rppg_torch.functional.perfusion.search import (
    FoundSkin,
    after_search,
    find_skin,
    search_odds,
    search_size,
)

__all__ = [
    "CellMap",
    "FoundSkin",
    "after_search",
    "darkening",
    "find_skin",
    "map_cells",
    "reference_pulse",
    "search_odds",
    "search_size",
]

"""Where the pulse is."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from rppg_torch.functional.perfusion import CellMap
from rppg_torch.functional.pixels import LEVEL_SIGMAS

MEASURED = ("amplitude", "amplitude_error", "delay_s", "delay_error_s")


@dataclass(frozen=True, eq=False)
class PulseMap:
    """The pulse in each cell of a region. All but `pulse` and `picture` are ``(rows, cols)``.

    Each cell is averaged a little with its neighbours. Amplitudes and delays are NaN outside a mask
    or the frame, and everywhere if the pulse is not reliable. Errors are standard errors.
    """

    power: Tensor
    """The squared amplitude in green's own scale of 0-1, and 0 where a cell is not `perfused`."""
    phase: Tensor
    """`delay_s` in radians, and 0 where that is NaN."""
    level: Tensor
    """0 where a cell is not `perfused`, and otherwise from 1 to 4 by its `amplitude`."""
    pulse: Tensor
    """``(T,)``, the pulse that the cells were locked in to. It is ``auto``'s for every method."""
    picture: Tensor
    """``(3, h, w)`` uint8, the region's mean frame, turned upright. The cells cover all of it."""
    amplitude: Tensor = None  # type: ignore[assignment]
    """The peak of the pulse's fundamental in green, as a share of the cell's own level."""
    amplitude_error: Tensor = None  # type: ignore[assignment]
    delay_s: Tensor = None  # type: ignore[assignment]
    """By how much the cell lags `pulse`. A rolling shutter adds up to a frame, top to bottom."""
    delay_error_s: Tensor = None  # type: ignore[assignment]
    perfused: Tensor = None  # type: ignore[assignment]
    """Whether the cell pulses. At most 5% of the marked cells are expected to be noise."""
    _areas: Tensor | None = field(default=None, repr=False)  # (T, 5): where it lies in each frame

    def __post_init__(self) -> None:
        """What is not given was not measured, as in formats 1 to 3."""
        for name in MEASURED:
            if getattr(self, name) is None:
                object.__setattr__(self, name, torch.full_like(self.power, math.nan))
        if self.perfused is None:
            object.__setattr__(self, "perfused", torch.zeros_like(self.power, dtype=torch.bool))


def blank_map(grid: torch.Size, pulse: Tensor, picture: Tensor, areas: Tensor) -> PulseMap:
    power = pulse.new_zeros(grid)
    return PulseMap(power, power.clone(), power.long(), pulse, picture, _areas=areas)


def measured_map(cells: CellMap, pulse: Tensor, picture: Tensor, areas: Tensor) -> PulseMap:
    found = {name: getattr(cells.found, name).cpu() for name in MEASURED}
    perfused = cells.perfused.cpu()
    amplitude = found["amplitude"].where(perfused, 0)
    # Rustand's levels, of the relative power, so that a shadow changes none.
    spread = amplitude.square().std(correction=0)
    above = torch.stack([amplitude.square() > sigmas * spread for sigmas in LEVEL_SIGMAS]).sum(0)
    return PulseMap(
        power=(amplitude * cells.level.cpu()).square(),
        phase=found["delay_s"].nan_to_num() * cells.radians_per_s,
        level=above.maximum(perfused.long()),
        pulse=pulse,
        picture=picture,
        perfused=perfused,
        _areas=areas,
        **found,
    )

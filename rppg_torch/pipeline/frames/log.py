"""What is kept of frames once they are gone."""

import math

import numpy as np
import torch
from torch import Tensor


class Log:
    """Named arrays on the host, each with a row for some of a video's frames."""

    def __init__(self) -> None:
        self._parts: list[dict[str, np.ndarray]] = []

    def add(self, numbers: np.ndarray, **rows: np.ndarray | Tensor) -> None:
        """Take the rows of the frames with these `numbers`, which follow all earlier ones."""
        arrays = {k: x.cpu().numpy() if isinstance(x, Tensor) else x for k, x in rows.items()}
        self._parts.append({"numbers": numbers, **arrays})

    def __len__(self) -> int:
        return sum(len(part["numbers"]) for part in self._parts)

    def __getitem__(self, name: str) -> np.ndarray:
        return np.concatenate([part[name] for part in self._parts] or [np.empty(0)])

    def at(self, name: str, numbers: np.ndarray, absent: float = math.nan) -> Tensor:
        """Return `(len(numbers), ...)` float32."""
        rows = np.full((len(numbers), *self._parts[0][name].shape[1:]), absent, np.float32)
        for part in self._parts:
            rows[np.searchsorted(numbers, part["numbers"])] = part[name]
        return torch.from_numpy(rows)

    def forget_before(self, number: int) -> None:
        self._parts = [part for part in self._parts if part["numbers"][-1] >= number]
        for part in self._parts[:1]:
            kept = part["numbers"] >= number
            part |= {name: rows[kept] for name, rows in part.items()}

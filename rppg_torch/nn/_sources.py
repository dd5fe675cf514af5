"""Modules for projections and source separation."""

from torch import Tensor

from rppg_torch import functional as F
from rppg_torch._core.options import Fps, Lengths, Model, Selector, Width
from rppg_torch._core.results import Separation
from rppg_torch.nn._base import Operation


class POS(Operation):
    """See `rppg_torch.functional.pos`."""

    def __init__(self, *, fps: Fps, projection: Tensor | None = None) -> None:
        super().__init__(fps=fps, projection=projection)

    def forward(
        self, traces: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.pos(traces, lengths=lengths, **self._options(fps))


class CHROM(Operation):
    """See `rppg_torch.functional.chrom`."""

    def __init__(self, *, fps: Fps) -> None:
        super().__init__(fps=fps)

    def forward(
        self, traces: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.chrom(traces, lengths=lengths, **self._options(fps))


class PBV(Operation):
    """See `rppg_torch.functional.pbv`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, traces: Tensor) -> Tensor:
        return F.pbv(traces)


class LGI(Operation):
    """See `rppg_torch.functional.lgi`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, traces: Tensor) -> Tensor:
        return F.lgi(traces)


class OMIT(Operation):
    """See `rppg_torch.functional.omit`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, traces: Tensor) -> Tensor:
        return F.omit(traces)


class PCA(Operation):
    """See `rppg_torch.functional.pca`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, traces: Tensor) -> Separation:
        return F.pca(traces)


class FastICA(Operation):
    """See `rppg_torch.functional.fastica`."""

    def __init__(self, *, iterations: int = 6) -> None:
        super().__init__(iterations=iterations)

    def forward(self, traces: Tensor) -> Separation:
        return F.fastica(traces, **self._options())


class JADE(Operation):
    """See `rppg_torch.functional.jade`."""

    def __init__(self, *, sweeps: int = 8) -> None:
        super().__init__(sweeps=sweeps)

    def forward(self, traces: Tensor) -> Separation:
        return F.jade(traces, **self._options())


class SelectComponent(Operation):
    """See `rppg_torch.functional.select_component`."""

    def __init__(
        self,
        *,
        fps: Fps,
        by: Selector = "fusion",
        band: Width = "narrow",
        matrix: Tensor | None = None,
    ) -> None:
        super().__init__(fps=fps, by=by, band=band, matrix=matrix)

    def forward(
        self, sources: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.select_component(sources, lengths=lengths, **self._options(fps))


class BlendComponents(Operation):
    """See `rppg_torch.functional.blend_components`."""

    def __init__(
        self,
        *,
        fps: Fps,
        by: Selector = "snr",
        band: Width = "narrow",
        matrix: Tensor | None = None,
        softness: float = 1.0,
    ) -> None:
        super().__init__(fps=fps, by=by, band=band, matrix=matrix, softness=softness)

    def forward(
        self, sources: Tensor, lengths: Lengths | None = None, *, fps: Fps | None = None
    ) -> Tensor:
        return F.blend_components(sources, lengths=lengths, **self._options(fps))


class FitMarkov(Operation):
    """See `rppg_torch.functional.fit_markov`."""

    def __init__(
        self, *, fps: Fps, model: Model = "mm2", band: Width = "narrow", seed: int = 0
    ) -> None:
        super().__init__(fps=fps, model=model, band=band, seed=seed)

    def forward(self, ppg: Tensor, *, fps: Fps | None = None) -> Tensor:
        return F.fit_markov(ppg, **self._options(fps))

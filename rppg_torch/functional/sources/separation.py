"""Blind source separation, with fixed numbers of steps so that a batch is one tensor program."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from rppg_torch._core.precision import TINY, constant, precise
from rppg_torch._core.results import Separation
from rppg_torch._core.series import centered
from rppg_torch._core.timing import UNPADDED, Timing
from rppg_torch._kernels import dispatch
from rppg_torch.functional._shared.contract import operation
from rppg_torch.functional.sources.eigen import (
    diagonalise,
    eigenvectors,
    eye,
    leading_sign,
    sorted_rows,
)
from rppg_torch.functional.sources.stability import stabilised

MANY = 16  # channels, from which `pca` keeps to the input's precision, for twice the speed
MOST_IN_FULL = 16  # channels. JADE's cumulants grow with the fourth power of their number.
ITERATIONS = 6  # of FastICA
START_SWEEPS = 3  # of JADE, from whose rotation FastICA starts
STEPS_A_CHANNEL = 3  # with more channels FastICA starts by itself, in this many steps for each
POLAR_STEPS, SCALED_STEPS = 7, 5  # scaling only hastens the first steps
KERNEL_VALUES = 2**20  # a smaller batch would not repay loading the compiled kernel
CHUNK_VALUES = 2**18  # samples handled at a time on the CPU, to stay in its cache


def _by_chunk(function: Callable[..., Tensor], data: Tensor, *others: Tensor) -> Tensor:
    step = max(CHUNK_VALUES // (data.shape[-2] * data.shape[-1]), 1)
    if not dispatch.is_free_to_read(data) or len(data) <= step:
        return function(data, *others)
    return torch.cat([function(*part) for part in zip(*(x.split(step) for x in (data, *others)))])


def _covariance(traces: Tensor) -> Tensor:
    # In float64, because a pulse can be a thousandth of the noise that it is mixed with.
    wide = centered(precise(traces))
    return wide @ wide.mT / traces.shape[-1]


def _unmix(traces: Tensor, unmixing: Tensor) -> Separation:
    unmixing = unmixing.to(traces.dtype).reshape(*traces.shape[:-1], -1)
    return Separation(unmixing @ centered(traces), unmixing)


@operation("C", "T")
def pca(traces: Tensor) -> Separation:
    """Rotate onto the principal components.

    They come in order of falling variance, each with its largest loading positive. From 16
    channels on, a component under a thousandth of the largest's size needs float64 traces.

    Args:
        traces: ``(..., C, T)``.

    Example:
        >>> pca(torch.tensor([[0.0, 0.0], [-2.0, 2.0]])).sources
        tensor([[-2.,  2.],
                [ 0.,  0.]])
    """
    if traces.shape[-2] >= MANY:
        level = centered(traces)
        axes = eigenvectors(level @ level.mT)
        return Separation(axes @ level, axes)
    covariance = _by_chunk(_covariance, traces.reshape(-1, *traces.shape[-2:]))
    return _unmix(traces, eigenvectors(covariance))


def _floors(given: torch.dtype, wide: torch.dtype) -> tuple[float, float, float]:
    """Rounding error's variance: per unit of the largest, per squared mean, and at least."""
    rounding = torch.finfo(given).eps ** 2
    return rounding + max(rounding, 100 * torch.finfo(wide).eps), rounding, TINY


def _independent(traces: Tensor, timing: Timing, rotate: Callable[..., Tensor]) -> Separation:
    """Whiten, find a rotation of the white signals, and fix the sources' order and sign.

    Items that are padded must have a mean of zero, and zeros in the padding.
    """
    flat = traces.reshape(-1, *traces.shape[-2:])
    counts = (traces.new_zeros(*traces.shape[:-2], 1, 1) + timing.counts(traces)).view(-1, 1, 1)
    covariance = _by_chunk(_covariance, flat) * (flat.shape[-1] / precise(counts))
    axes = eigenvectors(covariance)
    variance = (axes @ covariance * axes).sum(-1)
    largest, level, least = _floors(flat.dtype, variance.dtype)
    real = (
        variance > largest * variance[:, :1] + level * flat.mean(-1).square().sum(-1, True) + least
    )
    spread = torch.where(real, variance, 1).sqrt().unsqueeze(-1)
    whitening = axes / spread * real.unsqueeze(-1)
    white = whitening.to(flat.dtype) @ centered(flat)
    rotation = stabilised(lambda x: rotate(x, counts, real.to(variance.dtype)), white, counts)
    mixing = rotation @ (axes * spread * real.unsqueeze(-1))  # each source's share in each trace
    unmixing = rotation @ whitening * leading_sign(mixing)
    return _unmix(traces, sorted_rows(unmixing, mixing.square().sum(-1)))


def _jade_rotation(white: Tensor, counts: Tensor, real: Tensor, sweeps: int) -> Tensor:
    size = white.shape[-2]
    pairs = [(i, j) for i in range(size) for j in range(i, size)]

    def moments(part: Tensor) -> Tensor:
        products = torch.cat([part[:, i : i + 1] * part[:, i:] for i in range(size)], 1)
        return products @ products.mT

    slots = [pairs.index((min(i, j), max(i, j))) for i in range(size) for j in range(size)]
    fourth = (_by_chunk(moments, white) / counts).to(real.dtype)
    fourth = fourth.index_select(-1, constant(slots, real).long())
    second = torch.diag_embed(real)
    gaussian = [
        second[:, i, j, None, None] * second
        + second[:, i, :, None] * second[:, j, None, :]
        + second[:, j, :, None] * second[:, i, None, :]
        for i, j in pairs
    ]
    cumulants = fourth.unflatten(-1, (size, size)) - torch.stack(gaussian, 1)
    repeats = constant([1 if i == j else 2 for i, j in pairs], real)
    return diagonalise(cumulants * repeats.sqrt()[:, None, None], sweeps)


def _own_cumulants(sources: Tensor, real: Tensor) -> Tensor:
    """Return each source's own matrix, cum(i, i, k, l), as `(B, C, C, C)`."""
    second = torch.diag_embed(real)
    fourth = [(own.square() * sources) @ sources.mT for own in sources.split(1, -2)]
    gaussian = real[..., None, None] * second.unsqueeze(1) + 2 * torch.diag_embed(second)
    return torch.stack(fourth, 1) / sources.shape[-1] - gaussian


def _shibbs_rotation(white: Tensor, real: Tensor, sweeps: int) -> Tensor:
    """JADE with only those matrices, which are made anew for each sweep (Cardoso 1999)."""
    fixed, kept = white.detach(), real.to(white.dtype)
    rows = eye(white.shape[-2], white).expand(len(white), -1, -1)

    def sweep(part: Tensor, rows: Tensor, real: Tensor) -> Tensor:
        return diagonalise(_own_cumulants(rows @ part, real), 1) @ rows

    for _ in range(sweeps):
        rows = _by_chunk(sweep, fixed, rows, kept)
    # Recording the sweeps would take gigabytes. How each pair would turn alone stands in for them.
    sources = rows @ white
    skew = sources**3 @ sources.mT / white.shape[-1] - 3 * sources @ sources.mT / white.shape[-1]
    kurtosis = skew.detach().diagonal(0, -2, -1).unsqueeze(-1)
    turn = (kurtosis * skew - (kurtosis * skew).mT) / (kurtosis**2 + kurtosis.mT**2 + 1e-6)
    return (rows + (turn - turn.detach()) @ rows).to(real.dtype)


def _takes_kernel(traces: Tensor) -> bool:
    is_large = traces.shape[-2] <= MOST_IN_FULL and traces.numel() >= KERNEL_VALUES
    return dispatch.takes_kernel(traces) and is_large


def _fused(traces: Tensor, sweeps: int, iterations: int) -> Separation:
    from rppg_torch._kernels.cpu.ica import separate

    flat, floors = traces.reshape(-1, *traces.shape[-2:]), _floors(torch.float32, torch.float64)
    sources, unmixing = separate(flat, sweeps, iterations, floors)
    return Separation(sources.view(traces.shape), unmixing.view(*traces.shape[:-1], -1))


def jade_sources(traces: Tensor, timing: Timing, sweeps: int) -> Separation:
    """`jade` of a few channels, which may be padded as in `_independent`."""
    if timing.is_full and _takes_kernel(traces):
        return _fused(traces, sweeps, 0)
    return _independent(traces, timing, partial(_jade_rotation, sweeps=sweeps))


@operation("C", "T")
def jade(traces: Tensor, *, sweeps: int = 8) -> Separation:
    """Separate independent sources by jointly diagonalising their cumulants (Cardoso 1993).

    Sources have unit variance. They come in falling order of the variance that they explain, each
    signed to add to the trace in which it is strongest. Beyond the input's rank they are zero.

    Where noise decides the rotation, as between Gaussian sources, the gradient treats it as fixed.
    Over 16 channels only one cumulant matrix for each is used, and the gradient is approximate.

    Args:
        traces: ``(..., C, T)``.
        sweeps: Rounds of Jacobi rotations.

    Example:
        >>> jade(torch.ones(5, 3, 100)).unmixing.shape
        torch.Size([5, 3, 3])
    """
    if traces.shape[-2] <= MOST_IN_FULL:
        return jade_sources(traces, UNPADDED, sweeps)
    return _independent(traces, UNPADDED, lambda x, _, real: _shibbs_rotation(x, real, sweeps))


def _orthogonal(matrix: Tensor) -> Tensor:
    """Return the nearest orthogonal matrix, by Newton's scaled iteration (Higham 1986)."""
    for step in range(POLAR_STEPS):
        inverse = torch.linalg.inv_ex(matrix).inverse.mT
        if step < SCALED_STEPS:
            balance = (
                matrix_norm(inverse, keepdim=True) / matrix_norm(matrix, keepdim=True)
            ).sqrt()
            matrix, inverse = matrix * balance, inverse / balance
        matrix = matrix.lerp(inverse, 0.5)
    return matrix


def _fastica_step(white: Tensor, counts: Tensor, rows: Tensor) -> Tensor:
    bent = (rows @ white).tanh_()
    slope = counts - (bent * bent).sum(-1, keepdim=True)
    return (bent @ white.mT - slope * rows) / counts


def fastica_sources(traces: Tensor, timing: Timing, iterations: int = ITERATIONS) -> Separation:
    """`fastica` of traces that may be padded as in `_independent`."""

    def iterate(white: Tensor, counts: Tensor, rows: Tensor, steps: int) -> Tensor:
        for _ in range(steps):
            moved = _by_chunk(_fastica_step, white, counts, rows.to(white.dtype)).to(rows.dtype)
            rows = _orthogonal(moved + 1e-9 * rows)  # the step is zero for a Gaussian source
        return rows

    def rotate(white: Tensor, counts: Tensor, real: Tensor) -> Tensor:
        if (size := white.shape[-2]) <= MOST_IN_FULL:
            start = _jade_rotation(white, counts, real, START_SWEEPS)
        else:
            axes = eye(size, real).expand(len(real), -1, -1)
            start = iterate(white.detach(), counts, axes, STEPS_A_CHANNEL * size)
        return iterate(white, counts, start, iterations)

    if timing.is_full and _takes_kernel(traces):
        return _fused(traces, START_SWEEPS, iterations)
    return _independent(traces, timing, rotate)


@operation("C", "T")
def fastica(traces: Tensor, *, iterations: int = ITERATIONS) -> Separation:
    """Separate independent sources by symmetric FastICA with tanh (Hyvärinen 1999).

    It starts from JADE's solution in place of a random one, so it is deterministic and needs few
    steps. Over 16 channels it starts from the principal components, with three more for each.
    Scale, order, sign and gradient are as in `jade`.

    Args:
        traces: ``(..., C, T)``.
        iterations: Fixed-point steps.
    """
    return fastica_sources(traces, UNPADDED, iterations)

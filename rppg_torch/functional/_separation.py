"""Blind source separation, with fixed numbers of steps so that a batch is one tensor program.

`torch.linalg.eigh` is avoided: its gradient is infinite at repeated eigenvalues, and one item
that fails to converge raises for the whole batch.
"""

from collections.abc import Callable
from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor

from rppg_torch._core.precision import TINY, like, precise
from rppg_torch._core.results import Separation
from rppg_torch._core.series import centered
from rppg_torch._kernels import dispatch
from rppg_torch.functional._contract import operation
from rppg_torch.functional._stability import stabilised

EIGEN_SWEEPS = 4  # Jacobi converges quadratically; larger matrices get a few more
POLAR_STEPS = 7
KERNEL_VALUES = 2**20  # a smaller batch would not repay loading the compiled kernel
CHUNK_VALUES = 2**18  # samples handled at a time on the CPU, to stay in its cache


def _eye(size: int, other: Tensor) -> Tensor:
    return torch.eye(size, dtype=other.dtype, device=other.device)


def _by_chunk(function: Callable[..., Tensor], data: Tensor, *others: Tensor) -> Tensor:
    step = max(CHUNK_VALUES // (data.shape[-2] * data.shape[-1]), 1)
    if data.device.type != "cpu" or len(data) <= step:
        return function(data, *others)
    return torch.cat([function(*part) for part in zip(*(x.split(step) for x in (data, *others)))])


def _diagonalise(matrices: Tensor, sweeps: int) -> Tensor:
    """Return rows `(B, C, C)` that jointly diagonalise `(B, K, C, C)` (Cardoso 1996)."""
    size = matrices.shape[-1]
    # With the batch last, each entry is one contiguous vector, and a rotation is a few products.
    entries = [list(row.unbind()) for row in matrices.permute(2, 3, 1, 0).contiguous()]
    rows = list(_eye(size, matrices).unsqueeze(-1).expand(-1, -1, len(matrices)))
    negligible = (100 * torch.finfo(matrices.dtype).eps) ** 2
    for p, q in list(combinations(range(size), 2)) * sweeps:
        gap, off = entries[p][p] - entries[q][q], 2 * entries[p][q]
        x, y = (gap * gap - off * off).sum(0), 2 * (gap * off).sum(0)
        decided = x.abs() + y.abs() > negligible
        angle = torch.atan2(y * decided, torch.where(decided, x, 1)) / 4
        cos, sin = angle.cos(), angle.sin()
        shift = sin * (cos * off - sin * gap)
        entries[p][q] = entries[q][p] = (0.5 - sin * sin) * off - cos * sin * gap
        entries[p][p], entries[q][q] = entries[p][p] + shift, entries[q][q] - shift
        for k in set(range(size)) - {p, q}:
            a, b = entries[p][k], entries[q][k]
            entries[p][k] = entries[k][p] = cos * a + sin * b
            entries[q][k] = entries[k][q] = cos * b - sin * a
        rows[p], rows[q] = cos * rows[p] + sin * rows[q], cos * rows[q] - sin * rows[p]
    return torch.stack(rows).permute(2, 0, 1).contiguous()


def _sorted_rows(rows: Tensor, key: Tensor) -> Tensor:
    order = key.argsort(dim=-1, descending=True, stable=True)
    return rows.gather(-2, order.unsqueeze(-1).expand_as(rows))


def _leading_sign(rows: Tensor) -> Tensor:
    return 1 - 2 * (rows.gather(-1, rows.abs().argmax(-1, keepdim=True)) < 0).to(rows.dtype)


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return a covariance's falling eigenvalues, and its eigenvectors as rows."""
    size = matrix.shape[-1]
    scale = matrix.detach().diagonal(0, -2, -1).sum(-1)[..., None, None] + TINY**2
    rows = _diagonalise((matrix / scale).reshape(-1, 1, size, size), EIGEN_SWEEPS + size // 2)
    rows = rows.reshape(matrix.shape)
    rows = _sorted_rows(rows, (rows @ matrix * rows).sum(-1))
    return (rows @ matrix * rows).sum(-1), rows * _leading_sign(rows)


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

    They come in order of falling variance, each with its largest loading positive.

    Args:
        traces: ``(..., C, T)``, for a small C.

    Example:
        >>> pca(torch.tensor([[0.0, 0.0], [-2.0, 2.0]])).sources
        tensor([[-2.,  2.],
                [ 0.,  0.]])
    """
    return _unmix(traces, eigen(_by_chunk(_covariance, traces.reshape(-1, *traces.shape[-2:])))[1])


def _floors(given: torch.dtype, wide: torch.dtype) -> tuple[float, float, float]:
    """Rounding error's variance: per unit of the largest, per squared mean, and at least."""
    rounding = torch.finfo(given).eps ** 2
    return rounding + max(rounding, 100 * torch.finfo(wide).eps), rounding, TINY


def _independent(traces: Tensor, rotate: Callable[[Tensor, Tensor], Tensor]) -> Separation:
    """Whiten, find a rotation of the white signals, and fix the sources' order and sign."""
    flat = traces.reshape(-1, *traces.shape[-2:])
    variance, axes = eigen(_by_chunk(_covariance, flat))
    largest, level, least = _floors(flat.dtype, variance.dtype)
    real = (
        variance > largest * variance[:, :1] + level * flat.mean(-1).square().sum(-1, True) + least
    )
    spread = torch.where(real, variance, 1).sqrt().unsqueeze(-1)
    whitening = axes / spread * real.unsqueeze(-1)
    white = whitening.to(flat.dtype) @ centered(flat)
    rotation = stabilised(lambda signals: rotate(signals, real.to(variance.dtype)), white)
    mixing = rotation @ (axes * spread * real.unsqueeze(-1))  # each source's share in each trace
    unmixing = rotation @ whitening * _leading_sign(mixing)
    return _unmix(traces, _sorted_rows(unmixing, mixing.square().sum(-1)))


def _jade_rotation(white: Tensor, real: Tensor, sweeps: int) -> Tensor:
    size = white.shape[-2]
    pairs = list(combinations_with_replacement(range(size), 2))

    def moments(part: Tensor) -> Tensor:
        products = torch.cat([part[:, i : i + 1] * part[:, i:] for i in range(size)], 1)
        return products @ products.mT / part.shape[-1]

    slots = [pairs.index((min(i, j), max(i, j))) for i in range(size) for j in range(size)]
    fourth = _by_chunk(moments, white).to(real.dtype).index_select(-1, like(slots, real).long())
    second = torch.diag_embed(real)
    gaussian = [
        second[:, i, j, None, None] * second
        + second[:, i, :, None] * second[:, j, None, :]
        + second[:, j, :, None] * second[:, i, None, :]
        for i, j in pairs
    ]
    cumulants = fourth.unflatten(-1, (size, size)) - torch.stack(gaussian, 1)
    counts = like([1 if i == j else 2 for i, j in pairs], real)
    return _diagonalise(cumulants * counts.sqrt()[:, None, None], sweeps)


@operation("C", "T")
def jade(traces: Tensor, *, sweeps: int = 8) -> Separation:
    """Separate independent sources by jointly diagonalising their cumulants (Cardoso 1993).

    Sources have unit variance. They come in falling order of the variance that they explain, each
    signed to add to the trace in which it is strongest. Beyond the input's rank they are zero.

    Where noise decides the rotation, as between Gaussian sources, the gradient treats it as fixed.

    Args:
        traces: ``(..., C, T)``, for a small C.
        sweeps: Rounds of Jacobi rotations.

    Example:
        >>> jade(torch.ones(5, 3, 100)).unmixing.shape
        torch.Size([5, 3, 3])
    """
    if (
        traces.numel() >= KERNEL_VALUES
        and traces.dtype == torch.float32
        and dispatch.is_plain_cpu(traces)
    ):
        from rppg_torch._kernels.jade import separate

        floors = _floors(torch.float32, torch.float64)
        sources, unmixing = separate(traces.reshape(-1, *traces.shape[-2:]), sweeps, floors)
        return Separation(sources.view(traces.shape), unmixing.view(*traces.shape[:-1], -1))
    return _independent(traces, lambda white, real: _jade_rotation(white, real, sweeps))


def _orthogonal(matrix: Tensor) -> Tensor:
    """Return the nearest orthogonal matrix, by Newton's scaled iteration (Higham 1986)."""
    for _ in range(POLAR_STEPS):
        inverse = torch.linalg.inv_ex(matrix).inverse.mT
        sizes = [x.detach().square().sum((-2, -1), keepdim=True) for x in (inverse, matrix)]
        balance = (sizes[0] / sizes[1]) ** 0.25
        matrix = (matrix * balance + inverse / balance) / 2
    return matrix


@operation("C", "T")
def fastica(traces: Tensor, *, iterations: int = 6) -> Separation:
    """Separate independent sources by symmetric FastICA with tanh (Hyvärinen 1999).

    It starts from JADE's solution in place of a random one, so it is deterministic and needs few
    steps. Scale, order, sign and gradient are as in `jade`.

    Args:
        traces: ``(..., C, T)``, for a small C.
        iterations: Fixed-point steps.
    """

    def step(white: Tensor, rows: Tensor) -> Tensor:
        bent = (rows @ white).tanh_()
        slope = 1 - (bent * bent).mean(-1, keepdim=True)
        return bent @ white.mT / white.shape[-1] - slope * rows

    def rotate(white: Tensor, real: Tensor) -> Tensor:
        rows = _jade_rotation(white, real, sweeps=3)
        for _ in range(iterations):
            moved = _by_chunk(step, white, rows.to(white.dtype)).to(rows.dtype)
            rows = _orthogonal(moved + 1e-9 * rows)  # the step is zero for a Gaussian source
        return rows

    return _independent(traces, rotate)

"""Diagonalising batches of symmetric matrices, with finite gradients at equal eigenvalues."""

import torch
from torch import Tensor

from rppg_torch._core.precision import TINY, constant, is_apple
from rppg_torch._kernels import dispatch

EIGEN_SWEEPS = 4  # Jacobi converges quadratically; larger matrices get a few more
FEW = 4  # channels. Up to this a GPU takes Jacobi's sweeps, since `eigh` would stall it.
EQUAL_SHARE = 1e-4  # of their sum; eigenvalues that are closer do not turn each other's vectors
NEWTON_STEPS = 2  # make the first and the second derivatives exact


def eye(size: int, other: Tensor) -> Tensor:
    return torch.eye(size, dtype=other.dtype, device=other.device)


def _rounds(size: int) -> list[list[tuple[int, int]]]:
    """Meet every pair once, in rounds whose pairs share nobody and so can turn together."""
    count = size if size % 2 else size - 1
    rounds = []
    for total in range(1, count + 1):
        pairs = [(p, (total - p) % count) for p in range(count) if p < (total - p) % count]
        if size > count:
            pairs += [(p, count) for p in range(count) if 2 * p % count == total % count]
        rounds.append(pairs)
    return [pairs for pairs in rounds if pairs]


def diagonalise(matrices: Tensor, sweeps: int) -> Tensor:
    """Return rows `(B, C, C)` that jointly diagonalise `(B, K, C, C)` (Cardoso 1996)."""
    batch, count, size, _ = matrices.shape
    rows = eye(size, matrices).expand(batch, -1, -1)
    identity, negligible = rows.flatten(1), (100 * torch.finfo(matrices.dtype).eps) ** 2
    rounds = []  # where each pair's two diagonal entries are, and then its other two
    for pairs in _rounds(size):
        corners = [[p * size + p, q * size + q, p * size + q, q * size + p] for p, q in pairs]
        places = constant(corners, matrices).long().T.flatten()
        rounds.append((places, places.expand(batch, -1)))
    entries = matrices.permute(0, 2, 3, 1).reshape(batch, size * size, count).contiguous()
    for places, of_each in rounds * sweeps:
        first, second, upper, lower = entries.index_select(1, places).chunk(4, 1)
        gap, off = first - second, upper + lower
        x, y = (gap * gap).addcmul(off, off, value=-1).sum(-1), (gap * off).sum(-1)
        angle = torch.atan2(2 * y, x + negligible) / 4
        cos, sin = angle.cos(), angle.sin()
        turn = identity.scatter(1, of_each, torch.cat([cos, cos, sin, -sin], 1)).view(rows.shape)
        half = turn.bmm(entries.view(batch, size, size * count)).view(batch, size, size, count)
        entries, rows = (
            turn.bmm(half.transpose(1, 2).flatten(2)).view(entries.shape),
            turn.bmm(rows),
        )
    return rows


def sorted_rows(rows: Tensor, key: Tensor) -> Tensor:
    order = key.argsort(dim=-1, descending=True, stable=True)
    return rows.gather(-2, order.unsqueeze(-1).expand_as(rows))


def leading_sign(rows: Tensor) -> Tensor:
    rows = rows.detach()
    return 1 - 2 * (-rows.amin(-1, keepdim=True) > rows.amax(-1, keepdim=True)).to(rows.dtype)


def _solved(matrices: Tensor) -> Tensor:
    """Return the eigenvectors of `(B, C, C)` as rows, by falling eigenvalue, with no gradient."""
    size = matrices.shape[-1]
    if is_apple(matrices) or (size <= FEW and not matrices.is_cpu):
        rows = diagonalise(matrices.unsqueeze(1), EIGEN_SWEEPS + size // 2)
        return sorted_rows(rows, (rows @ matrices * rows).sum(-1))
    return torch.linalg.eigh(matrices).eigenvectors.mT.flip(-2)


def _following(rows: Tensor, matrices: Tensor) -> Tensor:
    """Take a Newton step towards the eigenvectors. From the solution it only brings a gradient."""
    turned = rows @ matrices @ rows.mT
    values = turned.diagonal(0, -2, -1).unsqueeze(-1)
    gaps = values - values.mT
    width = EQUAL_SHARE * (values + values.mT).abs() + 100 * torch.finfo(rows.dtype).eps
    step = (turned + turned.mT) / 2 * gaps / (gaps.square() + width.square())
    step = step - step.detach()
    return rows + (step + step @ step / 2) @ rows


def eigenvectors(matrix: Tensor) -> Tensor:
    """Return a covariance's as rows, by falling eigenvalue. Each one's largest entry is above 0."""
    flat = matrix.reshape(-1, *matrix.shape[-2:])
    flat = flat / (flat.detach().diagonal(0, -2, -1).sum(-1)[:, None, None] + TINY**2)
    rows = _solved(flat.detach().nan_to_num())  # one item that overflowed would fail them all
    for _ in range(NEWTON_STEPS if dispatch.is_recorded(flat) else 0):
        rows = _following(rows, flat)
    return (rows * leading_sign(rows)).reshape(matrix.shape)

"""Finding a region in many frames at once, to a fraction of a pixel.

A correlation of coarse cells gives each frame a first guess. Inverse-compositional steps (Baker and
Matthews 2004) then fit a shift, a zoom and a tilt, beside a gain and a slope in the light. Cells
lie on a lattice that the anchor fixes, so the ends of chunks leave no rhythm in a path.

A pose is x, y, a, b: it takes a point z of the template, in cells, to (a + ib) z + (x + iy).
"""

from importlib import import_module
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pad

from rppg_torch._core.precision import constant, exact_product, without_autocast
from rppg_torch._core.series import last_marked
from rppg_torch._kernels.buffers import Buffers, Planes
from rppg_torch._kernels.dispatch import takes_kernel
from rppg_torch.functional.pixels.planes import plane_means, takes_planes

SIDE = 24  # cells of a box: enough for eyes, nose and mouth, and coarse enough for fast motion
# A patch is interpolated from a window of half cells, blurred. Whole ones would bias a small shift.
MARGIN = 8  # half cells
WINDOW = 2 * SIDE + 2 * MARGIN
COARSE, REACH = SIDE // 2, SIDE  # double cells: of a box, and searched on each side of it
MOST_MOVE = COARSE / 2  # double cells a frame; a match that jumps further is something else
FAR_PENALTY = 0.2  # of correlation, at the end of the search
CHANCE = 0.6  # a correlation that the best of so many places may reach by chance
STEPS = 6  # a fixed number, so that the device is never asked whether to stop
SETTLED = 0.2  # cells; a pose whose last step is larger has not arrived
# The most that a step's linear model may move each number of a pose; then the least gain.
LIMITS = (2.0, 2.0, 0.1, 0.1, 1e-6)
RENEW_BELOW, LOST_BELOW = 0.9, 0.5  # correlations: the template is outdated; it is not the region
MOST_STRAIN = 0.2  # of zoom and tilt together, beyond which a patch leaves its window
FLAT = 1e-8  # a patch's variance over its squared mean; a flatter one has nothing to follow

_Y, _X = np.mgrid[:SIDE, :SIDE].reshape(2, -1) - (SIDE - 1) / 2
_ONE = np.ones_like(_X)
# The corners show background, which stays put.
WEIGHTS = np.exp(-((_X / (0.36 * SIDE)) ** 4) - (_Y / (0.46 * SIDE)) ** 4)
WEIGHTS /= WEIGHTS.sum()
# How each number of a pose moves the cells of a square box, across and down: (4, 2, cells).
MOVES = np.array([(_ONE, 0 * _X), (0 * _X, _ONE), (_X, _Y), (-_Y, _X)])
LIGHT = np.array([_ONE, _X, _Y])
DAMPING = np.diag([1e-4, 1e-4, 1e-2, 1e-2, 1e-6, 0, 0, 0])  # for a look that fixes no tilt, say


class Anchor(NamedTuple):
    """What regions, `(..., R)`, looked like in one frame."""

    boxes: Tensor  # (..., R, 5), in that frame
    basis: Tensor  # (..., R, 4, 2 * cells): from a pose to each cell's x, then y, in a window
    solver: Tensor  # (..., R, 6, cells): from a patch to a step times its gain, that, and a match
    pose: Tensor  # (..., R, 4), where each was last seen


class Located(NamedTuple):
    poses: Tensor  # (..., T, R, 4)
    boxes: Tensor  # (..., T, R, 5)
    scores: Tensor  # (..., T, R), correlations with the template
    strains: Tensor  # (..., T, R), how far each is zoomed and tilted


def _sizes(boxes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the width and height, `(..., 2)`, and those over the side of a square as large."""
    size = boxes[..., 2:4] - boxes[..., :2]
    return size, (size / size.flip(-1)).sqrt()


def _around(boxes: Tensor, moves: Tensor | float, sides: float) -> Tensor:
    """Return windows of so many `sides`, `(..., T, R, 4)`, moved by whole double cells."""
    low, high = boxes[..., None, :, :2], boxes[..., None, :, 2:4]
    size = high - low
    center = low.addcmul(size, constant(moves, size) / COARSE + 0.5)
    return torch.cat([center.sub(size, alpha=sides / 2), center.add(size, alpha=sides / 2)], -1)


def _blurred(windows: Tensor) -> Tensor:
    return avg_pool2d(windows.flatten(0, -3), 3, 1).unflatten(0, windows.shape[:-2])


def _standardised(patches: Tensor) -> tuple[Tensor, Tensor]:
    """Return `(..., cells)` at zero mean and unit variance, and what they were multiplied by."""
    weights = constant(WEIGHTS, patches)
    mean = (patches * weights).sum(-1, keepdim=True)
    level = patches - mean
    variance = (level.square() * weights).sum(-1, keepdim=True)
    scale = (variance.addcmul(mean, mean, value=FLAT) + FLAT**1.5).rsqrt()
    return level * scale, scale


def anchor_at(planes: Planes, boxes: Tensor, row_step: int = 1) -> Anchor:
    """Take the look of `(..., R, 5)` boxes in one frame, `(..., 1, H, W)`."""
    inner = 2 * SIDE + 2
    window = plane_means(planes, _around(boxes, 0, inner / (2 * SIDE)), (inner, inner), row_step)
    halves = _blurred(window.squeeze(-4)).unflatten(-1, (SIDE, 2)).unflatten(-3, (SIDE, 2))
    quarters = halves.transpose(-3, -2).flatten(-2).flatten(-3, -2).mT  # (..., R, 4, cells)
    look, scale = _standardised(quarters.mean(-2))
    with without_autocast(boxes):
        slopes = constant([[-1, 1, -1, 1], [-1, -1, 1, 1]], look) @ quarters * scale.unsqueeze(-1)
        stretch = _sizes(boxes)[1][..., None, :] ** constant([[-1], [-1], [0], [-2]], look)
        moves = constant(MOVES, look) * stretch.unsqueeze(-1)  # (..., R, 4, 2, cells)
        light = constant(LIGHT, look).expand(*look.shape[:-1], -1, -1)
        effects = [(moves * slopes.unsqueeze(-3)).sum(-2), look.unsqueeze(-2), light]
        design = torch.cat(effects, -2)  # (..., R, 8, cells)
        weighted = design * constant(WEIGHTS, look)
        inverse = torch.linalg.inv_ex(weighted @ design.mT + constant(DAMPING, look)).inverse
        solver = torch.cat([inverse[..., :5, :] @ weighted, weighted[..., 4:5, :]], -2)
    at_rest = constant([0, 0, 1, 0], look).expand(*look.shape[:-1], -1)
    return Anchor(boxes, 2 * moves.flatten(-2), solver, at_rest)


def _searched(planes: Planes, anchor: Anchor, home: Tensor, row_step: int) -> Tensor:
    """Return each frame's best move in double cells, `(..., T, R, 2)`, near the move `home`."""
    side, count = COARSE + 2 * REACH, 2 * REACH + 1
    windows = _around(anchor.boxes.detach(), home, side / COARSE)
    pictures = plane_means(planes, windows, (side, side), row_step).detach()
    pictures = pictures - pictures.mean((-2, -1), keepdim=True)
    look = anchor.solver.detach()[..., None, :, 5, :].expand(*pictures.shape[:-2], -1)
    weights = constant(WEIGHTS, look).expand_as(look)
    filters = avg_pool2d(torch.stack([look, weights, weights]).view(-1, 1, SIDE, SIDE), 2) * 4
    inputs = torch.stack([pictures, pictures, pictures.square()]).view(1, -1, side, side)
    match, mean, square = conv2d(inputs, filters, groups=len(filters)).view(3, *look.shape[:-1], -1)
    variance = square.addcmul(mean, mean, value=-1).maximum(1e-4 * square) + FLAT**1.5
    steps = [(x - REACH, y - REACH) for y in range(count) for x in range(count)]  # of each match
    penalty = constant([FAR_PENALTY * (x * x + y * y) ** 0.5 / REACH for x, y in steps], look)
    scores, index = (match * variance.rsqrt()).sub(penalty).max(-1)
    best = constant(steps, look)[index]

    def held(is_good: Tensor) -> Tensor:
        last = last_marked(is_good.mT).mT.unsqueeze(-1).expand_as(best)
        return best.gather(-3, last.clamp(min=0)) * (last >= 0)

    is_clear = scores >= CHANCE
    jumps = held(is_clear).diff(dim=-3, prepend=torch.zeros_like(home)).abs().amax(-1) > MOST_MOVE
    return home + held(is_clear & (jumps.cumsum(-2) == 0))


def _stepped(windows: Tensor, anchor: Anchor, poses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the poses in their windows after `STEPS`, their patches, and which have settled."""
    side, pictures = WINDOW - 2, _blurred(windows).flatten(-2)
    basis, solver = (
        each.unsqueeze(-4).expand(*poses.shape[:-1], -1, -1).contiguous() for each in anchor[1:3]
    )
    corners = constant([[0], [side], [1], [side + 1]], poses).long()
    most, turning = constant(LIMITS[:4], poses), constant([[1, 0, 0, 1], [0, 1, -1, 0]], poses)
    least = -most

    def sampled(poses: Tensor) -> Tensor:
        places = exact_product(poses.unsqueeze(-2), basis) + (side - 1) / 2
        places = places.clamp(0, side - 1.001)
        whole = places.long()
        across, down = (places - whole).chunk(2, -1)
        index = whole[..., : SIDE**2].add(whole[..., SIDE**2 :], alpha=side) + corners
        left, right = pictures.gather(-1, index.flatten(-2)).view(index.shape).chunk(2, -2)
        upper, lower = left.lerp(right, across).chunk(2, -2)
        return upper.lerp(lower, down)

    for _ in range(STEPS):
        found = exact_product(sampled(poses), solver.mT).squeeze(-2)
        step = (found[..., :4] / found[..., 4:5].clamp(min=LIMITS[4])).clamp(least, most)
        turn = (poses[..., 2:].contiguous() @ turning).unflatten(-1, (2, 2))
        poses = poses - (step.unflatten(-1, (2, 2)) @ turn).flatten(-2)
    has_settled = step[..., :2].abs().amax(-1) < SETTLED
    return poses, sampled(poses).squeeze(-2), has_settled


def _defined(planes: Planes, anchor: Anchor, row_step: int) -> Located:
    size, shape = (each.unsqueeze(-3) for each in _sizes(anchor.boxes))
    last, boxes = anchor.pose.unsqueeze(-3), anchor.boxes.unsqueeze(-3)
    moves = _searched(planes, anchor, (last[..., :2] / (2 * shape)).detach().round(), row_step)
    around = _around(anchor.boxes, moves, WINDOW / (2 * SIDE))
    windows = plane_means(planes, around, (WINDOW, WINDOW), row_step)
    start = constant([0, 0, 1, 0], moves).expand(*moves.shape[:-1], -1)  # as the search had it
    poses, patches, has_settled = _stepped(windows, anchor, start)
    scores = (_standardised(patches)[0] * anchor.solver[..., None, :, 5, :]).sum(-1)

    shift, a, b = poses.split([2, 1, 1], -1)
    cells = shift / shape
    center = boxes[..., :2].addcmul(size, cells.add(moves, alpha=2) / SIDE + 0.5)
    reach, tilt = size * a.hypot(b) / 2, boxes[..., 4:] - b.atan2(a).rad2deg()
    return Located(
        poses=poses + pad(2 * shape * moves, (0, 2)),
        boxes=torch.cat([center - reach, center + reach, tilt], -1),
        scores=scores.detach() * (has_settled & (cells.abs().amax(-1) <= MARGIN / 2)),
        strains=(a - 1).hypot(b).detach().squeeze(-1),
    )


def locate(planes: Planes, anchor: Anchor, row_step: int = 1, *, search: bool = False) -> Located:
    """Find the anchor's regions in each of `(..., T, H, W)` frames, which follow its last pose.

    The CPU's kernel keeps up with a sixth of a box a frame. With `search`, it is not used.
    """
    if search or not (takes_planes(planes) and takes_kernel(*anchor)):
        with without_autocast(anchor.pose):
            return _defined(planes, anchor, row_step)
    table = import_module("rppg_torch._kernels.cpu.planes").table_of
    follow = import_module("rppg_torch._kernels.cpu.alignment").follow
    batch, regions = planes.shape[:-2], anchor.boxes.shape[-2]
    arrays = (np.ascontiguousarray(each.numpy()) for each in anchor)
    flat = tuple(x.reshape(-1, *x.shape[len(batch) - 1 :]) for x in arrays)
    out = np.empty((*batch, regions, 11), np.float32)
    follow(
        table(Buffers.of(planes), min(row_step, planes.shape[-2])),
        flat,
        WEIGHTS.astype(np.float32),
        (SIDE, WINDOW),
        (*LIMITS, FLAT, LOST_BELOW),
        out.reshape(-1, *out.shape[-3:]),
    )
    return Located(*map(torch.from_numpy, (out[..., :4], out[..., 4:9], out[..., 9], out[..., 10])))

"""The tracker's error on loosely held pictures: python -m benchmarks.accuracy.tracking DATA"""

import sys
from pathlib import Path

import cv2
import numpy as np
import torch

import rppg_torch.functional as F
from benchmarks.accuracy.everyday import hand_paths, hand_turns, moved
from benchmarks.accuracy.ordinary import looped, pictures
from rppg_torch import track_faces

FPS, LOOSE = 30, (12, 5, 0.03, 0)  # a grip, as in `everyday`


def held_loosely(picture, count, seed):
    """Return `count` noisy frames of a picture that wanders, and the matrix that moved each."""
    turns = hand_turns(picture.shape, hand_paths(count, FPS, LOOSE, seed))
    return np.array([*moved(looped(picture, count, seed), turns)]), turns


def center_errors(boxes, turns):
    """Return each box's distance from where the first one's centre went, in pixels."""
    centers = (boxes[:, :2] + boxes[:, 2:4]) / 2 - 0.5  # OpenCV counts from a pixel's centre
    origin = cv2.invertAffineTransform(turns[0]) @ [*centers[0], 1]
    return np.linalg.norm(turns @ [*origin, 1] - centers, axis=1)


def main(data):
    errors = []
    for seed, path in enumerate(sorted(data.glob("ubfc/*/vid.mp4"))):
        video, turns = held_loosely(next(pictures(path)), 20 * FPS, seed)
        faces = track_faces(video, fps=FPS)
        followed = F.track_boxes(torch.from_numpy(video).permute(0, 3, 1, 2), faces[0])
        errors.append([center_errors(each[:, 0].numpy(), turns) for each in (faces, followed)])
    for name, own in zip(("track_faces", "F.track_boxes"), np.concatenate(errors, 1)):
        print(f"{name}: mean {own.mean():.2f} px, most {own.max():.2f} px")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Measure several regions of several videos in one call."""

import torch

import rppg_torch.functional as F
from rppg_torch.synthetic import Face, Video

RATES = (55, 72, 96, 140)
# Forehead, left cheek and right cheek, as shares of the face box.
REGIONS = torch.tensor([[0.3, 0.05, 0.7, 0.2], [0.15, 0.5, 0.4, 0.7], [0.6, 0.5, 0.85, 0.7]])

scenes = [
    Video(Face(bpm=bpm, motion=0.05), duration_s=10, size=(120, 160), seed=bpm) for bpm in RATES
]
videos = torch.stack([torch.from_numpy(scene.to_numpy()) for scene in scenes]).movedim(-1, -3)
faces = torch.stack([torch.from_numpy(scene.boxes).float() for scene in scenes])
corner, size = faces[..., :2].tile(2), (faces[..., 2:] - faces[..., :2]).tile(2)
boxes = corner + size * REGIONS  # (videos, frames, regions, 4)

device = "cuda" if torch.cuda.is_available() else "cpu"
pulses = F.extract_pulse(videos.to(device), fps=30, method="pos", boxes=boxes)
for truth, found in zip(RATES, F.heart_rate(pulses, fps=30).tolist()):
    print(f"true {truth:3} bpm, measured", *(f"{bpm:5.1f}" for bpm in found))

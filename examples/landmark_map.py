"""A spatio-temporal map from your own landmarks: python examples/landmark_map.py [VIDEO POINTS.npy]

POINTS has each frame's x and y in pixels, `(T, N, 2)`, with NaN where the face was lost. With no
arguments, a face and its landmarks are drawn.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.spatial import Delaunay

import rppg_torch
import rppg_torch.functional as F
from rppg_torch.synthetic import Face, Video

if len(sys.argv) > 1:
    clip = rppg_torch.read_video(sys.argv[1])
    video, fps, landmarks = clip.video, clip.fps, np.load(sys.argv[2])
else:
    scene = Video(Face(bpm=72, motion=0.05), duration_s=10)
    video, fps = torch.from_numpy(scene.to_numpy()).movedim(-1, 1), 30
    corner, far_corner = scene.boxes[..., :2], scene.boxes[..., 2:]
    lattice = np.mgrid[0.25:0.75:5j, 0.1:0.85:7j].reshape(2, -1).T
    landmarks = corner + (far_corner - corner) * lattice
    landmarks[100:105] = np.nan

# The mesh is laid once, on the mean face, so each triangle stays on its own patch of skin.
mean_face = np.nanmean(landmarks, 0)
mesh = Delaunay(mean_face).simplices
mesh = mesh[mean_face[mesh, 1].mean(1).argsort()]  # from the top down
triangles = torch.from_numpy(landmarks[:, mesh])  # (T, R, 3, 2)

traces, coverage = F.pool_polygons(video, triangles)
traces = F.fill_gaps(traces, coverage)[:, 0, 0]  # (R, 3, T)
pulses = F.bandpass(F.pos(traces, fps=fps), fps=fps)
rows = pulses / (pulses.std(-1, keepdim=True) + 1e-9)  # the map, (R, T)

figure, axes = plt.subplots(figsize=(8, 3), layout="constrained")
extent = (0, rows.shape[1] / fps, len(rows), 0)
axes.imshow(rows, aspect="auto", cmap="RdBu_r", vmin=-3, vmax=3, extent=extent)
axes.set(xlabel="Time, s", ylabel="Triangle, from the top down")
figure.savefig("landmark_map.png")
print(f"{len(rows)} triangles, {F.track_rate(rows.mean(0), fps=fps).bpm:.1f} bpm")

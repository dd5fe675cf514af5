"""Train a layer between pooling and the estimator, to undo a camera that mixes its colours."""

import numpy as np
import torch

import rppg_torch.functional as F
from rppg_torch.synthetic import Face, Video

FPS = 15
# This camera mostly swaps red and green. A pulse then has the wrong colour, and a lamp hides it.
CAMERA = torch.tensor([[0.3, 0.7, 0.0], [0.7, 0.3, 0.0], [0.0, 0.2, 0.8]])


def clips(seeds):
    """Return the pooled cells of faces under a lamp, their pulses and their rates."""
    scenes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        face = Face(bpm=rng.uniform(50, 150), size=0.9, amplitude=0.01)
        lamp = {"flicker": (0.02, 0.02, 0.02), "flicker_hz": rng.uniform(0.8, 2.5)}
        scenes.append(Video(face, duration_s=8, fps=FPS, size=(24, 24), seed=seed, **lamp))
    videos = torch.tensor(np.stack([scene.to_numpy() for scene in scenes])) / 255
    cells = F.pool((videos @ CAMERA.T).movedim(-1, -3), grid=(3, 3)).traces[:, 0]
    pulses, rates = (np.stack([getattr(s, name)[0] for s in scenes]) for name in ("pulse", "bpm"))
    return cells, torch.tensor(pulses).float(), torch.tensor(rates[:, 0]).float()


class Unmix(torch.nn.Module):
    """Mixes the channels' changes about their means, in `(..., rows, cols, 3, T)` cells."""

    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.eye(3))

    def forward(self, cells):
        mean = cells.mean(-1, keepdim=True)
        return mean + self.matrix @ (cells - mean)


def error(layer, cells, rates):
    with torch.no_grad():
        return (F.measure_traces(layer(cells), fps=FPS).bpm - rates).abs().mean().item()


layer = Unmix()
optimiser = torch.optim.Adam(layer.parameters(), lr=0.03)
cells, pulses, _ = clips(range(8))
held_out, _, rates = clips(range(100, 116))

print(f"held-out error before: {error(layer, held_out, rates):.1f} bpm")
for _ in range(30):
    optimiser.zero_grad()
    F.negative_pearson_loss(F.measure_traces(layer(cells), fps=FPS).pulse, pulses).backward()
    optimiser.step()
print(f"held-out error after:  {error(layer, held_out, rates):.1f} bpm")

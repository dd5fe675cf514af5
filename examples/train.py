"""Train a small network through the pipeline, to ignore a green lamp that defeats POS."""

import numpy as np
import torch

import rppg_torch.functional as F
from rppg_torch import nn
from rppg_torch.synthetic import Face, Video

FPS = 15


def clips(seeds):
    """Return videos of 12 x 12 pixels, their pulses and their rates."""
    scenes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        face = Face(bpm=rng.uniform(50, 150), size=0.9, skin_tone=int(rng.integers(1, 5)))
        lamp = {"flicker": (0.0, 0.03, 0.0), "flicker_hz": rng.uniform(0.8, 2.5)}
        scenes.append(Video(face, duration_s=8, fps=FPS, size=(12, 12), seed=seed, **lamp))
    videos = torch.tensor(np.stack([scene.to_numpy() for scene in scenes])).movedim(-1, -3) / 255
    pulses, rates = (np.stack([getattr(s, name)[0] for s in scenes]) for name in ("pulse", "bpm"))
    return videos, torch.tensor(pulses).float(), torch.tensor(rates[:, 0]).float()


class Network(torch.nn.Module):
    """A learnt gain for every pixel and channel, then POS with a learnt plane."""

    def __init__(self):
        super().__init__()
        self.attention = torch.nn.Sequential(
            torch.nn.Conv2d(3, 8, 3, padding=1), torch.nn.ReLU(), torch.nn.Conv2d(8, 3, 1)
        )
        plane = torch.nn.Parameter(torch.tensor([[0.0, 1, -1], [-2, 1, 1]]))
        self.extract = nn.ExtractPulse(fps=FPS, method="pos", projection=plane)

    def forward(self, videos):
        gains = self.attention(videos.mean(1)).sigmoid().unsqueeze(1)
        return self.extract(videos * gains)[:, 0]


def error(network, videos, rates):
    with torch.no_grad():
        return (F.heart_rate(network(videos), fps=FPS) - rates).abs().mean().item()


torch.manual_seed(0)
network, loss = Network(), nn.NegativePearsonLoss()
optimiser = torch.optim.Adam(network.parameters(), lr=0.03)
videos, pulses, _ = clips(range(16))
held_out, _, rates = clips(range(100, 116))

print(f"held-out error before: {error(network, held_out, rates):.1f} bpm")
for _ in range(60):
    optimiser.zero_grad()
    loss(network(videos), pulses).backward()
    optimiser.step()
print(f"held-out error after:  {error(network, held_out, rates):.1f} bpm")

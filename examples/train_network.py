"""Train a small 3-D network on real recordings, and score it on people that it never saw.

python examples/train_network.py DATA_SET CACHE [STEPS]
"""

import sys

import torch
from torch import nn
from torch.utils.data import DataLoader, RandomSampler

import rppg_torch.functional as F
from rppg_torch import CustomMethod
from rppg_torch.collection import ClipDataset, evaluate

SIZE, FRAMES, FPS, BATCH = 16, 128, 30, 8
HELD_OUT_SHARE = 0.4


class Network(nn.Module):
    """Convolves the skin's changes, and averages them where the mean face shows skin."""

    def __init__(self, width=8):
        super().__init__()
        self.changes = nn.Sequential(
            nn.Conv3d(3, width, (3, 2, 2), (1, 2, 2), (1, 0, 0)),
            nn.Tanh(),
            nn.Conv3d(width, width, (5, 1, 1), padding=(2, 0, 0)),
            nn.Tanh(),
        )
        self.attention = nn.Sequential(
            nn.Conv2d(3, width, 4, 2, 1), nn.ReLU(), nn.Conv2d(width, 1, 3, padding=1)
        )
        self.head = nn.Conv1d(width, 1, 15, padding=7)

    def forward(self, faces):  # (B, T, 3, H, W)
        features = self.changes(F.normalized_difference(faces).transpose(1, 2)).flatten(-2)
        weights = self.attention(8 * (faces.mean(1) - 0.5)).flatten(1).softmax(-1)  # (B, cells)
        pooled = (features * weights[:, None, None]).sum(-1)  # (B, width, T)
        return F.bandpass(self.head(pooled)[:, 0].cumsum(-1), fps=FPS)


def mirrored(item):
    return item | {"video": item["video"].flip(-1)} if torch.rand(()) < 0.5 else item


def train(clips, steps):
    network = Network()
    optimiser = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
    draws = RandomSampler(clips, replacement=True, num_samples=steps * BATCH)
    for batch in DataLoader(clips, BATCH, sampler=draws):
        optimiser.zero_grad()
        target = F.bandpass(batch["ppg"], fps=FPS)
        F.negative_pearson_loss(network(batch["video"]), target).backward()
        optimiser.step()
        schedule.step()
    return network


def main(source, cache, steps=1000):
    torch.manual_seed(0)
    shape = {"size": SIZE, "clip_frames": FRAMES}
    clips = ClipDataset(
        source,
        cache=cache,
        hop_frames=8,
        resample_fps=FPS,
        speed=(0.6, 1.4),
        transform=mirrored,
        **shape,
    )
    split = len(clips.subjects) - max(round(HELD_OUT_SHARE * len(clips.subjects)), 1)
    seen, unseen = clips.subjects[:split], clips.subjects[split:]
    network = train(clips.subset(seen), int(steps))

    methods = [CustomMethod(network, name="network", fps=FPS, **shape), "auto", "pos"]
    print(f"Trained on {', '.join(seen)}; scored on {', '.join(unseen)}")
    print(f"{'Method':8} {'MAE':>6} {'RMSE':>6} {'SNR, dB':>8} {'Reliable':>9}")
    for name, row in evaluate(source, methods=methods, subjects=unseen).pooled.items():
        print(f"{name:8} {row.mae:6.2f} {row.rmse:6.2f} {row.snr_db:8.1f} {row.reliable:9.0%}")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])

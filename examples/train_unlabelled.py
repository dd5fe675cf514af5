"""Train a small network on videos alone, and score it on people that it never saw.

python examples/train_unlabelled.py DATA_SET CACHE [STEPS]

DATA_SET is laid out like UBFC-rPPG, and its references serve only for the score. The loss is after
Speth, Vance, Flynn and Czajka 2023: a pulse lies in the band and has one peak, and clips that play
at random speeds have different ones.
"""

import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader, RandomSampler
from train_network import FPS, Network

from rppg_torch import CustomMethod
from rppg_torch.collection import ClipDataset, evaluate

SHAPE, BATCH, HELD_OUT = {"size": 16, "clip_frames": 150}, 16, 3
BAND_HZ, PEAK_HZ, FFT_LENGTH = (0.66, 3.0), 0.15, 1024


def spectral_loss(pulses):
    freqs = torch.fft.rfftfreq(FFT_LENGTH, 1 / FPS)
    power = torch.fft.rfft(pulses, FFT_LENGTH).abs().square()
    in_band = (freqs >= BAND_HZ[0]) & (freqs <= BAND_HZ[1])
    outside = power[:, ~in_band].sum(-1) / power.sum(-1)

    freqs, shares = freqs[in_band], power[:, in_band] / power[:, in_band].sum(-1, keepdim=True)
    off_peak = (shares * ((freqs - freqs[shares.argmax(-1), None]).abs() > PEAK_HZ)).sum(-1)
    alike = shares.mean(0).cumsum(0) - torch.linspace(0, 1, len(freqs))  # against an even spread
    return outside.mean() + off_peak.mean() + alike.square().mean()


def main(source, cache, steps=300):
    torch.manual_seed(0)
    labelled = ClipDataset(source, cache=cache, **SHAPE)
    seen, unseen = labelled.subjects[:-HELD_OUT], labelled.subjects[-HELD_OUT:]
    videos = [Path(source, subject, "vid.*") for subject in seen]
    clips = ClipDataset(
        videos, cache=cache, hop_frames=8, resample_fps=FPS, speed=(0.6, 1.4), **SHAPE
    )

    network, untrained = Network(), Network()
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    draws = RandomSampler(clips, replacement=True, num_samples=int(steps) * BATCH)
    for batch in DataLoader(clips, BATCH, sampler=draws):
        optimiser.zero_grad()
        spectral_loss(network(batch["video"])).backward()
        optimiser.step()

    print(f"Trained on {', '.join(seen)}; scored on {', '.join(unseen)}")
    for name, model in (("untrained", untrained), ("trained", network)):
        method = CustomMethod(model, name=name, fps=FPS, **SHAPE)
        row = evaluate(labelled, methods=method, subjects=unseen).pooled[name]
        print(f"{name:9} MAE {row.mae:5.2f}, SNR {row.snr_db:5.1f} dB, {row.reliable:.0%} reliable")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])

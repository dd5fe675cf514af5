"""Errors on signals whose truth is known. The tests hold each to its bound."""

import numpy as np
import torch

import rppg_torch.functional as F

FPS = 30


def clock(duration_s):
    return torch.arange(duration_s * FPS) / FPS


def beat(turns):
    return torch.sin(2 * torch.pi * turns) + 0.3 * torch.sin(4 * torch.pi * turns)


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def rustand_recovery(separate):
    """The least |r| of any source in the mixture of Rustand 2012, section 4.2."""
    time_s = clock(120)
    rate = 1.2 + 0.1 * torch.sin(2 * torch.pi * time_s / 40)
    pulse = beat(rate.cumsum(0) / FPS) + 0.5 * torch.sin(2 * torch.pi * 0.12 * time_s)
    # The thesis does not give the noises' distribution. Two Gaussian ones cannot be separated.
    spikes = noise(2, len(time_s)) ** 5
    sources = torch.cat([pulse[None], F.bandpass(spikes, fps=FPS, band_hz=(0, 4))])
    sources = sources / sources.std(-1, keepdim=True)
    mixing = torch.tensor([[0.004, -7, 3], [0.04, 2, 4], [0.01, 6, 6]])
    both = torch.cat([sources, separate(mixing @ sources).sources])
    return torch.corrcoef(both)[:3, 3:].abs().amax(1).min().item()


def inverse_cwt_error():
    """The worst relative error of `icwt(cwt(x))` over in-band tones of 30 s, ends included."""
    freqs = np.geomspace(0.65, 4, 48).tolist()
    tones = torch.sin(
        2 * torch.pi * torch.linspace(0.8, 3.5, 28)[:, None] * clock(30) + noise(28, 1)
    )
    tones -= tones.mean(-1, keepdim=True)
    back = F.icwt(F.cwt(tones, fps=FPS, freqs_hz=freqs), fps=FPS, freqs_hz=freqs)
    return ((back - tones).norm(dim=-1) / tones.norm(dim=-1)).max().item()


def amplitude_correlation():
    """The least r with the envelope, under drift and noise as strong as the pulse."""
    time_s = clock(120)
    envelope = 1 + 0.6 * torch.sin(2 * torch.pi * time_s / 50)
    pulses = envelope * beat(torch.linspace(0.8, 3, 12)[:, None] * time_s)
    signals = (
        pulses + 0.2 * noise(12, len(time_s)).cumsum(-1) + 0.7 * noise(12, len(time_s), seed=1)
    )
    return (
        torch.corrcoef(torch.cat([envelope[None], F.pulse_amplitude(signals, fps=FPS)]))[0]
        .min()
        .item()
    )


def delay_error_ms():
    """The worst error for delays of 5 to 100 ms, of either sign, under noise 20 dB down."""
    delays = torch.tensor([5, 10, 20, 50, 100, -5, -50, -100]) / 1000
    a = beat(1.17 * clock(60)) + 0.07 * noise(8, 1800)
    b = beat(1.17 * (clock(60) - delays[:, None])) + 0.07 * noise(8, 1800, seed=1)
    return 1000 * (F.phase_delay(a, b, fps=FPS) - delays).abs().max().item()


def breathing_error():
    """The worst error at 6 to 30 a minute over 60 s, beside a pulse, drift and noise."""
    rates, time_s = torch.linspace(6, 30, 25), clock(60)
    signals = torch.sin(2 * torch.pi * rates[:, None] / 60 * time_s) + beat(1.2 * time_s)
    signals += 0.03 * noise(25, 1800).cumsum(-1) + 0.5 * noise(25, 1800, seed=1)
    return (F.respiration_rate(signals, fps=FPS) - rates).abs().max().item()


def map_overlap(rows=30, cols=40):
    """Intersection over union of the cells above level 0 with a patch that pulses under noise."""
    traces = noise(rows, cols, 1800)
    patch = torch.zeros(rows, cols, dtype=torch.bool)
    patch[rows // 3 : rows // 2, cols // 4 : cols // 2] = True
    traces[patch] += 0.5 * beat(1.23 * clock(60))
    found = F.pulsatility_map(traces, fps=FPS).level > 0
    return ((found & patch).sum() / (found | patch).sum()).item()

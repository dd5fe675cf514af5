"""For each step of the estimator, a drawn region that it alone gets right."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal

from rppg_torch._core.timing import even
from rppg_torch.functional import estimator

FPS, COUNT, BPM = 30, 900, 72
TIME_S = np.arange(COUNT) / FPS
SKIN, HAIR = np.array([0.75, 0.55, 0.45]), np.array([0.2, 0.3, 0.45])
BLOOD, WHITE = np.array([[0.39], [1], [0.65]]), np.ones((3, 1))
ROWS = np.arange(10).reshape(-1, 1, 1, 1) / 10  # down the face
IS_SKIN = np.zeros((10, 8, 1, 1), bool)
IS_SKIN[2:7, 2:6] = True


def tone(bpm, phase=0.0):
    """`bpm` may change from sample to sample."""
    return np.sin(2 * np.pi * np.cumsum(bpm + 0 * TIME_S) / 60 / FPS + phase)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, COUNT))


def filtered(values, *band_hz, order=2):
    kind = "bandpass" if len(band_hz) == 2 else "lowpass"
    sections = signal.butter(order, np.squeeze(band_hz), kind, fs=FPS, output="sos")
    values = signal.sosfiltfilt(sections, values)
    return values / values.std()


def blood(size=1e-3, bpm=BPM):
    return -size * BLOOD * tone(bpm)


def region(change, *, light=0, shift=0, grain=1e-3, color=SKIN, background=True):
    """Return a face's traces.

    Args:
        change: The relative change of its cells, which broadcasts to `(10, 8, 3, T)`.
        light: That of the background's, to `(6, 8, 3, T)`.
        shift: How far its box moves sideways, in widths.
        grain: Each cell's own noise.
    """

    def batch(values):
        return torch.tensor(values, dtype=torch.float32)[None]

    cells = color[..., None] * (1 + change + grain * noise(10, 8, 3, seed=100))
    wall = 0.5 * (1 + light + 1e-4 * noise(6, 8, 3, seed=101))
    boxes = np.array([[240], [120], [400], [280]]) + np.outer([160, 0, 160, 0], shift + 0 * TIME_S)
    return estimator.gather_traces(
        estimator.EvenClock(even(FPS, COUNT)),
        {"auto": estimator.Cells.with_gaps(batch(cells))},
        boxes=batch(boxes),
        scene=estimator.Scene(batch(wall), (480, 640)) if background else None,
        is_face=True,
    )


def waveform(values):
    given = torch.tensor(values, dtype=torch.float32)[None]
    return estimator.waveform_traces(estimator.EvenClock(even(FPS, COUNT)), given)


def finds(bpm=BPM, within=2):
    return lambda found: (found.bpm - torch.tensor(bpm)).abs().max() < within


def is_sure_of(bpm):
    return lambda found: finds(bpm)(found) and found.confidence.min() > 0.9


is_sure = is_sure_of(BPM)


def is_unsure(found):
    return found.whole_confidence < 0.9 and found.confidence.max() < 0.9


def withholds(found):
    return found.whole_confidence < 2 / 3 and found.confidence.max() < 0.9


def follows_the_pulse(found):
    return np.corrcoef(found.pulse[0], tone(BPM))[0, 1] > 0.9


def tapered_means(bpm):
    """Return the mean beat rate of each 10 s window."""
    taper = signal.windows.hann(10 * FPS)
    return np.convolve(bpm, taper / taper.sum(), "valid")[::FPS]


class Scene(NamedTuple):
    draw: Callable  # returns its traces
    is_right: Callable  # takes what was tracked


def hair_that_flickers():
    change = np.where(IS_SKIN, blood(), blood(2e-3, 110))
    return region(change, color=np.where(IS_SKIN[..., 0], SKIN, HAIR))


def drift_on_half_the_face():
    """That half has more noise in all, but far less at the pulse's rate."""
    slow, white = 4e-3 * filtered(noise(10, 8, 3), 0.65, 0.8, order=4), 6e-3 * noise(10, 8, 3)
    is_odd = np.arange(8)[:, None, None] % 2
    return region(blood(1e-4, 140) + np.where(is_odd, slow, white), grain=1e-4)


def a_mouth_that_talks():
    return region(blood() + 0.05 * (ROWS == 0.5) * noise(10, 8, 3))


def a_jolt():
    return region(blood(3e-4) + 0.2 * (np.abs(TIME_S - 15) < 2) * noise(10, 8, 3, seed=1))


def under_bands(change):
    """The background shows bands at 100 a minute, whose phase turns from row to row."""
    return region(change, light=3e-3 * tone(100, np.pi / 3 * np.arange(6).reshape(-1, 1, 1, 1)))


def lit_alone(change, light):
    """A face within its hair, under a light that misses the background."""
    color = np.where(IS_SKIN[..., 0], SKIN, HAIR)
    return region(np.where(IS_SKIN, change, 0) + light, color=color)


def magnified():
    return region(5e-3 * filtered(noise(10, 8, 3, seed=2), 1, 1.3, order=4))


def beats(times_s, sizes):
    since_s = (TIME_S - np.asarray(times_s)[:, None]).clip(0)
    wave = np.resize(sizes, len(times_s)) @ (since_s**2 * np.exp(-since_s / 0.07))
    return waveform(wave / wave.std() + 0.03 * noise())


UNEVEN_S = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.1, 45)) - 2
UNEVEN_BPM = [60 / np.diff(UNEVEN_S[np.abs(UNEVEN_S - x) < 5]).mean() for x in range(5, 26)]
BREATHING_BPM = 62 + 10 * np.sin(2 * np.pi * 0.1 * TIME_S)
SWINGING_BPM = 80 + 12 * np.sin(2 * np.pi * TIME_S / 18)
SHAKE = filtered(noise(seed=1), 1.5, 1.9)

SCENES = {
    "skin": Scene(hair_that_flickers, is_sure),
    "pre_emphasis": Scene(drift_on_half_the_face, is_sure_of(140)),
    "cell_noise": Scene(a_mouth_that_talks, follows_the_pulse),
    "cell_colors": Scene(
        lambda: region(blood() + 0.017 * WHITE * noise(10, 8, 1), grain=3e-4), follows_the_pulse
    ),
    "chromatic_pulse": Scene(
        lambda: region(blood(3e-4) + 3e-3 * WHITE * noise(), grain=1e-3), is_sure
    ),
    "steadiness": Scene(a_jolt, finds(within=1)),
    "overtones": Scene(
        lambda: under_bands(blood(5e-4) + blood(1e-3, 100) + blood(1e-3, 200)), is_sure
    ),
    "sloping_floor": Scene(lambda: region(4e-4 * BLOOD * noise().cumsum()), withholds),
    "flank_floor": Scene(lambda: waveform(filtered(noise(), 1, 2)), withholds),
    "notch_residue": Scene(lambda: under_bands(blood(2e-3, 100) * (1 + 0.6 * tone(3))), withholds),
    "rare_rates": Scene(
        lambda: waveform(0.35 * tone(BPM) + 0.42 * tone(190) + noise()), finds(within=5)
    ),
    "harmonics": Scene(lambda: waveform(tone(BPM) + 1.5 * tone(2 * BPM) + noise()), finds()),
    "phase": Scene(
        lambda: waveform(tone(BREATHING_BPM) + 0.1 * noise()),
        finds(tapered_means(BREATHING_BPM), 2.5),
    ),
    "counting": Scene(
        lambda: beats(UNEVEN_S, 1),
        lambda found: finds(UNEVEN_BPM, 6)(found) and found.whole_confidence > 2 / 3,
    ),
    "rival": Scene(lambda: waveform(tone(BPM) + 0.85 * tone(110) + 0.5 * noise()), is_unsure),
    "swing": Scene(
        lambda: waveform(tone(SWINGING_BPM) + 0.1 * noise()),
        lambda found: found.confidence.max() < 0.9 < found.whole_confidence,
    ),
    "mains.in_background": Scene(lambda: under_bands(blood() + blood(2e-3, 100)), is_sure),
    "motion.cancel": Scene(
        lambda: region(blood() + 5e-3 * BLOOD * SHAKE, shift=0.02 * SHAKE), is_sure
    ),
    "motion.residue": Scene(
        lambda: region(2e-4 * BLOOD * tone(100, np.pi / 2), shift=0.05 * tone(100)), withholds
    ),
    "lamp.cancel": Scene(
        lambda: region(blood() + 5e-3 * BLOOD * SHAKE, light=5e-3 * BLOOD * SHAKE), is_sure
    ),
    "lamp.cancel_on_person": Scene(lambda: lit_alone(blood(), 5e-3 * BLOOD * SHAKE), is_sure),
    "lamp.residue": Scene(
        lambda: region(2e-4 * BLOOD * tone(100, np.pi / 2), light=0.05 * tone(100)), withholds
    ),
    "lamp.white_flicker": Scene(
        lambda: region(2e-3 * WHITE * tone(90), background=False), withholds
    ),
    "lamp.shared_with_hair": Scene(
        lambda: lit_alone(1.5e-3 * BLOOD * noise(seed=3), blood(7e-4, 100)), withholds
    ),
    "beats.alternation": Scene(lambda: beats(np.arange(-1, 31, 0.5), (1, 0.7)), is_unsure),
    "beats.second_upstroke": Scene(lambda: beats(np.arange(-1, 31, 0.6), (1, 0.35)), withholds),
    "band.skirt": Scene(lambda: waveform(tone(34) + 0.01 * noise()), withholds),
    "band.subharmonic": Scene(
        lambda: waveform(tone(28) + 0.4 * tone(56) + 0.1 * noise()), withholds
    ),
    "band.faster": Scene(lambda: waveform(tone(270) + 0.3 * tone(115) + 0.1 * noise()), withholds),
    "codec.comb": Scene(lambda: region(2e-3 * BLOOD * (np.arange(COUNT) % 25 / 25)), withholds),
    "codec.rounding": Scene(lambda: waveform(np.round(1.7 * tone(6))), withholds),
    "parts.disagreement": Scene(magnified, withholds),
}

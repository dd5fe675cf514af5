"""Drawn traces whose rate is easily halved or doubled, or that have none."""

import numpy as np

FPS, LENGTH_S = 30, 40
TIME_S = np.arange(FPS * LENGTH_S) / FPS
SKIN, BLOOD = np.array([[180.0], [130.0], [110.0]]), np.array([[0.43], [1.0], [0.69]])


def beats(times_s, sizes, rise_s=0.06):
    """Sum waves that rise quickly and fall slowly."""
    since = (TIME_S - np.asarray(times_s)[:, None]).clip(0) / rise_s
    return np.asarray(sizes) @ (since**2 * np.exp(-since))


def beat_times(bpm, rng, scatter=0.015):
    count = int(bpm / 60 * (LENGTH_S + 4))
    swing = 0.02 * np.sin(2 * np.pi * 0.1 * np.arange(count) * 60 / bpm + rng.uniform(0, 7))
    return np.cumsum(60 / bpm * (1 + swing + scatter * rng.normal(size=count)).clip(0.5)) - 2


def noisy(wave, rng, share=None):
    return wave + (share or rng.uniform(0.03, 0.25)) * wave.std() * rng.normal(size=len(wave))


def slow(bpm, rng, harmonic=None):
    """RGB means of a heart whose second harmonic is weaker, on a noisy camera."""
    phase = 2 * np.pi * np.cumsum(bpm + rng.uniform(0, 1) * np.sin(0.6 * TIME_S)) / 60 / FPS
    harmonic = rng.uniform(0.15, 0.6) if harmonic is None else harmonic
    wave = np.sin(phase) + harmonic * np.sin(2 * phase + rng.uniform(0, 7))
    return SKIN * (1 - 0.002 * BLOOD * wave + 0.002 * rng.normal(size=(3, len(wave))))


def alternans(bpm, rng):
    times_s = beat_times(bpm, rng)
    return noisy(beats(times_s, np.resize([1, rng.uniform(0.25, 0.7)], len(times_s))), rng)


def bigeminy(bpm, rng):
    times_s = beat_times(bpm, rng)
    times_s[1::2] -= rng.uniform(0.2, 0.35) * 60 / bpm
    return noisy(beats(times_s, np.resize([1, rng.uniform(0.4, 0.8)], len(times_s))), rng)


def dicrotic(bpm, rng):
    times_s = beat_times(bpm, rng)
    second = rng.uniform(0.5, 0.85) * beats(times_s + rng.uniform(0.3, 0.37), 1 + 0 * times_s)
    return noisy(beats(times_s, 1 + 0 * times_s) + second, rng)


def irregular(bpm, rng):
    """Return the wave and its beats' times. A beat that comes early is weak."""
    times_s = beat_times(bpm, rng, scatter=0.2)
    sizes = (np.diff(times_s, prepend=times_s[0] - 1) * bpm / 60).clip(max=1.2)
    return noisy(beats(times_s, sizes, 0.08), rng, rng.uniform(0.01, 0.06)), times_s


def staircase(rng):
    """A slow change in whole numbers."""
    return np.round(500 + rng.uniform(1.5, 8) * np.sin(2 * np.pi * rng.uniform(0.05, 0.3) * TIME_S))


def drawn(count=16, seed=0):
    """Yield `(condition, traces, the beats' times or a steady rate)`."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        for make, band in ((slow, (40, 44)), (alternans, (80, 150)), (bigeminy, (70, 130))):
            yield make.__name__, make(bpm := rng.uniform(*band), rng), bpm
        yield "dicrotic", dicrotic(bpm := rng.uniform(55, 105), rng), bpm
        yield "irregular", *irregular(rng.uniform(60, 130), rng)
        yield "no pulse, staircase", staircase(rng), 0.0

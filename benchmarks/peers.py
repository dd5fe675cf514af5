"""The baselines, each written as its library's best user would."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import av
import cv2
import numpy as np
import pywt
from scipy import fft, signal
from sklearn.decomposition import FastICA

CORES = cv2.getNumberOfCPUs()


def opencv_skin_luv(frames):
    """Mean L*u*v* of the skin, `(T, 3)`, in 8 bits. OpenCV threads each call itself."""
    ycrcb, luv, mask = np.empty_like(frames[0]), np.empty_like(frames[0]), None
    means = []
    for frame in frames:
        cv2.cvtColor(frame, cv2.COLOR_RGB2YCrCb, ycrcb)
        mask = cv2.inRange(ycrcb, (81, 134, 78), (255, 172, 126), mask)
        means.append(cv2.mean(cv2.cvtColor(frame, cv2.COLOR_RGB2Luv, luv), mask)[:3])
    return np.array(means) * np.array([100, 354, 262]) / 255 - (0, 134, 140)


def opencv_cells(frames, grid):
    """`(T, rows, cols, 3)` in 8 bits. So small a result is not threaded, so the frames are."""

    def shrink(frame):
        return cv2.resize(frame, grid[::-1], interpolation=cv2.INTER_AREA)

    with ThreadPoolExecutor(CORES) as threads:
        return np.stack(list(threads.map(shrink, frames)))


def opencv_labels(frames, labels, count):
    """`(T, count, 3)` in 8 bits."""
    return np.array(
        [
            [cv2.mean(frame, (own == label).view(np.uint8))[:3] for label in range(count)]
            for frame, own in zip(frames, labels)
        ]
    )


def opencv_triangles(frames, triangles):
    """`(T, R, 3)` in 8 bits, each within its own box. A pixel is in or out."""
    means = []
    for frame, mesh in zip(frames, (triangles - 0.5).round().astype(np.int32, order="C")):
        for corners in mesh:
            x, y, width, height = cv2.boundingRect(corners)
            mask = np.zeros((height, width), np.uint8)
            cv2.fillConvexPoly(mask, corners - np.int32((x, y)), 1)
            means.append(cv2.mean(frame[y : y + height, x : x + width], mask)[:3])
    return np.reshape(means, (len(frames), -1, 3))


def decode(path, threads=0):
    """Decode and do nothing else; return the number of frames."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        stream.thread_type, stream.thread_count = "AUTO", threads
        return sum(1 for _ in container.decode(stream))


def numpy_jade(traces):
    """The sources of one window, by Cardoso's algorithm with its usual stopping rule."""
    size, count = traces.shape
    level = traces - traces.mean(1, keepdims=True)
    variance, axes = np.linalg.eigh(level @ level.T / count)
    white = (axes / np.sqrt(variance)).T @ level
    products = (white[:, None] * white).reshape(size * size, count)
    eye = np.eye(size)
    pairs = np.multiply.outer(eye, eye)
    gaussian = pairs + pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)
    cumulants = ((products @ products.T / count).reshape(pairs.shape) - gaussian).reshape(
        -1, size, size
    )
    rotation, turned = eye, True
    while turned:
        turned = False
        for p, q in itertools.combinations(range(size), 2):
            gap, off = cumulants[:, p, p] - cumulants[:, q, q], 2 * cumulants[:, p, q]
            angle = np.arctan2(2 * gap @ off, gap @ gap - off @ off) / 4
            if abs(angle) > 0.01 / np.sqrt(count):
                givens, turned = eye.copy(), True
                givens[p, p] = givens[q, q] = np.cos(angle)
                givens[p, q], givens[q, p] = np.sin(angle), -np.sin(angle)
                cumulants, rotation = givens @ cumulants @ givens.T, givens @ rotation
    return rotation @ white


def sklearn_fastica(traces, **options):
    model = FastICA(whiten="unit-variance", whiten_solver="eigh", random_state=0, **options)
    return model.fit_transform(traces.T).T


def pywavelets_cwt(signals, fps, freqs_hz, **options):
    """The Morlet transform, scaled like ours so that a sinusoid's magnitude is its amplitude."""
    center = 6 / (2 * np.pi)
    scales = center * fps / np.asarray(freqs_hz)
    found, _ = pywt.cwt(signals, scales, f"cmor2.0-{center:.8f}", method="fft", **options)
    return np.moveaxis(found, 0, -2), 2 / np.sqrt(scales)[:, None]


def scipy_spectrogram(signals, fps, window_s, hop_s, freqs_hz):
    length, step_hz = round(window_s * fps), freqs_hz[1] - freqs_hz[0]
    overlap, padded = length - round(hop_s * fps), round(fps / step_hz)
    with fft.set_workers(CORES):
        power = signal.spectrogram(
            signals, fps, "hann", length, overlap, padded, scaling="spectrum"
        )[2]
    first = round(freqs_hz[0] / step_hz)
    return power[..., first : first + len(freqs_hz), :] / 2


def scipy_cross_spectra(cells, pulse, fps, rate_hz):
    """Each cell's cross-spectrum with the pulse at its known rate, in 10 s windows."""
    options = {"fs": fps, "nperseg": 10 * fps, "scaling": "spectrum"}
    return np.array([signal.csd(pulse, cell, **options)[1][round(10 * rate_hz)] for cell in cells])

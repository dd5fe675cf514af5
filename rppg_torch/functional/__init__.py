"""Pure tensor functions: batched over any leading dimensions, on any device, differentiable.

Video is ``(..., T, 3, H, W)``, boxes ``(..., T or 1, R, 4)``, traces ``(..., C, T)`` and a signal
``(..., T)``. Results keep the input's device and floating dtype.

Any ``fps`` may be a tensor with a value for each item. That and ``lengths`` align with the first
dimensions, so ``(B,)`` serves ``(B, R, T)``, and each item's result is what it would be alone.
A result that depends on a NaN sample is NaN, except in `measure_traces`, where it is a gap.
"""

from rppg_torch.functional.measuring.lock_in import lock_in
from rppg_torch.functional.measuring.pulse import extract_pulse
from rppg_torch.functional.measuring.rate import measure, track_rate
from rppg_torch.functional.measuring.traces import measure_traces
from rppg_torch.functional.measuring.vital_signs import (
    measure_breathing,
    track_breathing,
    track_variability,
)
from rppg_torch.functional.pixels.color import (
    normalized_difference,
    rgb_to_luv,
    rgb_to_ycbcr,
    skin_mask,
)
from rppg_torch.functional.pixels.maps import pulsatility_map
from rppg_torch.functional.pixels.pooling.cells import fill_gaps, pool
from rppg_torch.functional.pixels.shapes.regions import pool_labels, pool_polygons
from rppg_torch.functional.pixels.tracking import track_boxes
from rppg_torch.functional.signals.adaptive_filter import pulse_amplitude, wavelet_filter
from rppg_torch.functional.signals.beats import beat_times, variability
from rppg_torch.functional.signals.delay import phase_delay
from rppg_torch.functional.signals.filters import bandpass, detrend, resample, split_bands
from rppg_torch.functional.signals.losses import negative_pearson_loss, snr_loss
from rppg_torch.functional.signals.rates import heart_rate, respiration_rate, snr
from rppg_torch.functional.signals.ridge import track_ridge
from rppg_torch.functional.signals.spectrograms import spectrogram, stft
from rppg_torch.functional.signals.wavelets import cwt, icwt
from rppg_torch.functional.sources.markov import fit_markov
from rppg_torch.functional.sources.projections import chrom, lgi, omit, pbv, pos
from rppg_torch.functional.sources.selection import blend_components, select_component
from rppg_torch.functional.sources.separation import fastica, jade, pca

__all__ = [
    "bandpass",
    "beat_times",
    "blend_components",
    "chrom",
    "cwt",
    "detrend",
    "extract_pulse",
    "fastica",
    "fill_gaps",
    "fit_markov",
    "heart_rate",
    "icwt",
    "jade",
    "lgi",
    "lock_in",
    "measure",
    "measure_breathing",
    "measure_traces",
    "negative_pearson_loss",
    "normalized_difference",
    "omit",
    "pbv",
    "pca",
    "phase_delay",
    "pool",
    "pool_labels",
    "pool_polygons",
    "pos",
    "pulsatility_map",
    "pulse_amplitude",
    "resample",
    "respiration_rate",
    "rgb_to_luv",
    "rgb_to_ycbcr",
    "select_component",
    "skin_mask",
    "snr",
    "snr_loss",
    "spectrogram",
    "split_bands",
    "stft",
    "track_boxes",
    "track_breathing",
    "track_rate",
    "track_ridge",
    "track_variability",
    "variability",
    "wavelet_filter",
]

"""A Module for each function: its constructor takes the options, and `forward` the tensors.

An option given as a `torch.nn.Parameter` is learnt.
"""

from rppg_torch.nn._filters import (
    CWT,
    ICWT,
    Bandpass,
    Detrend,
    PulseAmplitude,
    Resample,
    SplitBands,
    WaveletFilter,
)
from rppg_torch.nn._losses import NegativePearsonLoss, SNRLoss
from rppg_torch.nn._pixels import ExtractPulse, Pool, RGBToLuv, RGBToYCbCr, SkinMask
from rppg_torch.nn._rates import (
    SNR,
    STFT,
    BeatTimes,
    HeartRate,
    PhaseDelay,
    PulsatilityMap,
    RespirationRate,
    Spectrogram,
    TrackRidge,
    Variability,
)
from rppg_torch.nn._sources import (
    CHROM,
    JADE,
    LGI,
    OMIT,
    PBV,
    PCA,
    POS,
    BlendComponents,
    FastICA,
    FitMarkov,
    SelectComponent,
)

__all__ = [
    "CHROM",
    "CWT",
    "ICWT",
    "JADE",
    "LGI",
    "OMIT",
    "PBV",
    "PCA",
    "POS",
    "SNR",
    "STFT",
    "Bandpass",
    "BeatTimes",
    "BlendComponents",
    "Detrend",
    "ExtractPulse",
    "FastICA",
    "FitMarkov",
    "HeartRate",
    "NegativePearsonLoss",
    "PhaseDelay",
    "Pool",
    "PulsatilityMap",
    "PulseAmplitude",
    "RGBToLuv",
    "RGBToYCbCr",
    "Resample",
    "RespirationRate",
    "SNRLoss",
    "SelectComponent",
    "SkinMask",
    "Spectrogram",
    "SplitBands",
    "TrackRidge",
    "Variability",
    "WaveletFilter",
]

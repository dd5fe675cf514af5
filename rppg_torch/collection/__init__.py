"""Many videos: measuring them, training on them, and scoring methods against references."""

from rppg_torch.collection._batch import batch
from rppg_torch.collection._dataset import ClipDataset
from rppg_torch.collection._evaluation import evaluate
from rppg_torch.collection._waveforms import score_waveforms

__all__ = ["ClipDataset", "batch", "evaluate", "score_waveforms"]

"""Many videos: measuring them, training on them, and scoring methods against references."""

from rppg_torch.collection.datasets.clips import ClipDataset
from rppg_torch.collection.evaluation.videos import evaluate
from rppg_torch.collection.evaluation.waveforms import score_waveforms
from rppg_torch.collection.runs.batch import batch

__all__ = ["ClipDataset", "batch", "evaluate", "score_waveforms"]

"""Seeded videos of drawn faces with a known pulse.

Example:
    >>> video = Video(Face(bpm=66), duration_s=1)
    >>> video.to_numpy().shape
    (30, 240, 320, 3)
"""

from rppg_torch.synthetic.scene import Face, Video

__all__ = ["Face", "Video"]

"""How well each region of a label map keeps in step with the rest of the face.

One cheek of a drawn face is covered by a still picture of itself, as a pasted patch would be.
"""

import torch

import rppg_torch.functional as F
from rppg_torch.synthetic import Face, Video

FPS = 30
# These stand in for a face parser's labels. Each is x1, y1, x2, y2, as shares of the face's box.
REGIONS = {
    "forehead": (0.3, 0.05, 0.7, 0.2),
    "right cheek": (0.2, 0.5, 0.4, 0.7),
    "left cheek": (0.6, 0.5, 0.8, 0.7),
    "chin": (0.4, 0.88, 0.6, 0.98),
}

scene = Video(Face(bpm=72), duration_s=20, fps=FPS, size=(120, 160))
video = torch.from_numpy(scene.to_numpy()).movedim(-1, 1)
box = torch.from_numpy(scene.boxes[0, 0])
labels = torch.full(video.shape[-2:], 255, dtype=torch.uint8)  # which is no region
for label, shares in enumerate(REGIONS.values()):
    x1, y1, x2, y2 = (box[:2].tile(2) + (box[2:] - box[:2]).tile(2) * torch.tensor(shares)).int()
    labels[y1:y2, x1:x2] = label
patches = video[torch.zeros(len(video), dtype=torch.long)] + torch.randint_like(video, 3)
video = torch.where(labels == 2, patches, video)

traces, coverage = F.pool_labels(video, labels, count=len(REGIONS))
traces, areas = F.fill_gaps(traces, coverage)[:, 0, 0], coverage.mean(-1)  # (R, 3, T), (R, 1, 1)

# A region would agree with any reference that it is part of, so each is left out of its own.
rest = ((traces * areas).sum(0) - traces * areas) / (areas.sum() - areas)
locked = F.lock_in(F.pos(traces, fps=FPS), F.pos(rest, fps=FPS), fps=FPS)
for name, coherence in zip(REGIONS, locked.coherence.tolist()):
    print(f"{name:12} coherence {coherence:.2f}")

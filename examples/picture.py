"""Draw the README's picture from a synthetic video: python examples/picture.py [FILE]"""

import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import rppg_torch
from rppg_torch import report
from rppg_torch.synthetic import Face, Video

video = Video(Face(bpm=68, end_bpm=92, breaths_per_min=15), duration_s=30)
with tempfile.TemporaryDirectory() as folder:
    found = rppg_torch.analyze(video.write(Path(folder) / "face.mp4"), map_cell_px=6)

figure = Figure((10, 4), layout="constrained")
axes = figure.subplot_mosaic("AB;AC", width_ratios=(1, 2.2))
report.plot_pulsatility_map(found, axes["A"])
report.plot_pulse(found, axes["B"]).set_xlabel("")
report.plot_spectrogram(found, axes["C"])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "picture.png", dpi=100)

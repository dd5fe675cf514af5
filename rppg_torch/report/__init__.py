"""Pictures of a measurement, a page that explains it, and its video with the pulse drawn on.

Each plot draws on the axes that it is given, or on new ones, and returns them.
"""

from rppg_torch.report.maps import plot_phase_map, plot_pulsatility_map
from rppg_torch.report.overlay import write_overlay
from rppg_torch.report.page import write_html
from rppg_torch.report.plots import (
    plot_amplitude,
    plot_bland_altman,
    plot_breathing,
    plot_breathing_rate,
    plot_components,
    plot_pulse,
    plot_scalogram,
    plot_spectrogram,
)

__all__ = [
    "plot_amplitude",
    "plot_bland_altman",
    "plot_breathing",
    "plot_breathing_rate",
    "plot_components",
    "plot_phase_map",
    "plot_pulsatility_map",
    "plot_pulse",
    "plot_scalogram",
    "plot_spectrogram",
    "write_html",
    "write_overlay",
]

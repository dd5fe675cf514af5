"""Whole measurements in one call, from pixels or from a waveform."""

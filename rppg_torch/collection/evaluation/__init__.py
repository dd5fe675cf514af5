"""Scoring methods and waveforms against contact references."""

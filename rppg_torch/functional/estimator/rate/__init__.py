"""From a waveform to its rate, and how far to trust that."""

"""From a region's cells and its surroundings to one waveform."""

"""From a region's cells, or from a given waveform, to the candidates for its pulse."""

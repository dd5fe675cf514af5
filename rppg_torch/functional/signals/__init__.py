"""Operations on one waveform: filters, spectra, wavelets, beats and losses."""

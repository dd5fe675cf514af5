"""One pass over the frames, which leaves a scan."""

"""From a source to a `Measurement`. Its public names are exported by `rppg_torch`."""

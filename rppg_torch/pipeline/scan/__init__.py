"""From frames to each region's traces, in one pass."""

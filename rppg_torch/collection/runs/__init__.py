"""Measuring many videos: their inputs, the workers or a Ray cluster, and the folder of results."""

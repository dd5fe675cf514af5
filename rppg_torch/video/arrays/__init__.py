"""Frames that are arrays or tensors, in memory or in a file."""

"""Frames with their true timestamps, and face boxes that follow each person. Internal."""

"""Timed races against peers, and counts of what the work costs."""

"""Putting a region on the estimator's clock, from a scan or from a user's traces."""

"""The scripts that score accuracy and fit weights, and the recordings that they use."""

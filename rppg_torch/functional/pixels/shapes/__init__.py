"""Averaging labels and polygons: the functions, their definitions, and their fused operators."""

"""Averaging the cells of boxes: the function, its definition, and its fused operators."""

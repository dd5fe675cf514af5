"""Numba kernels, with their compilation, threads and vector arithmetic."""

"""Compiled kernels. Each module is imported on first use, since Numba and Triton load slowly."""

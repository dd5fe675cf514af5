"""Triton kernels. They have run in Triton's interpreter, and never on a GPU."""

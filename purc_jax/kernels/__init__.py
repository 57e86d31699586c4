"""Numba kernels: NumPy in, NumPy out. Nothing here imports JAX."""

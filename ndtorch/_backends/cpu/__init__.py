"""The numba backend: exact kernels for the CPU."""

"""The CPU back end: NumPy and SciPy, and Numba kernels on a thread pool."""

"""The CUDA back end: CuPy, and the kernels under kernels/. The only importer of CuPy."""

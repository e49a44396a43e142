"""The sketch part of the protocol, from its two families of kernels."""

from gpurandla.backends.cpu.hashing import hash_dense, hash_sparse
from gpurandla.backends.cpu.transforms import rotate, transform

__all__ = ["hash_dense", "hash_sparse", "rotate", "transform"]

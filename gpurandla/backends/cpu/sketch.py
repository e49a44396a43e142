"""The sketch part of the protocol, from its two families of kernels."""

from gpurandla.backends.cpu.hashing import hash_dense, hash_sparse
from gpurandla.backends.cpu.transforms import plan_transform, rotate, transform

__all__ = ["hash_dense", "hash_sparse", "plan_transform", "rotate", "transform"]

"""Copies and casts of matrices and stacks, by one kernel for all layouts."""

from typing import Any

import cupy

from gpurandla.backends.arrays import double_dtype, transpose
from gpurandla.backends.cuda.launch import blocks_for, launch, strided
from gpurandla.backends.protocol import Array


def assign(out: Array, X: Array) -> None:
    """out[...] = X, for arrays of one shape, or a matrix X that serves a whole stack."""
    if not out.size:
        return
    if out.ndim > 1 and abs(out.strides[-2]) < abs(out.strides[-1]):
        out, X = transpose(out), transpose(X)
    is_ours = X.dtype in (out.dtype, double_dtype(out.dtype)) and out.dtype.kind in "fc"
    is_flat = X.shape == out.shape and X.flags.c_contiguous and out.flags.c_contiguous
    if not is_ours or out.ndim > 3 or (is_flat and X.dtype == out.dtype):
        out[...] = X  # the last case is a plain memcpy
        return
    X, out = (M[(None,) * (3 - M.ndim)] for M in (cupy.broadcast_to(X, out.shape), out))
    flips = [-1 if stride < 0 else 1 for stride in X.strides]
    source, *steps, _ = strided(X[tuple(slice(None, None, flip) for flip in flips)])
    start = sum(
        step * (size - 1) * (flip < 0)
        for step, size, flip in zip(steps, X.shape, flips, strict=True)
    )
    launch(
        "copy_strided" if X.dtype == out.dtype else "copy_rounded",
        (out.dtype,),
        blocks_for(out.size),
        *(source, start, *(step * flip for step, flip in zip(steps, flips, strict=True))),
        *(*strided(out), *out.shape[1:]),
    )


def copied(X: Array, dtype: Any = None, *, by_rows: bool = False) -> Array:
    """A compact copy, in the order of X unless it has to be `by_rows`."""
    if turned := not by_rows and X.ndim > 1 and abs(X.strides[-2]) < abs(X.strides[-1]):
        X = transpose(X)
    assign(out := cupy.empty(X.shape, dtype or X.dtype), X)
    return transpose(out) if turned else out


def converted(X: Array, dtype: Any) -> Array:
    return X if X.dtype == dtype else copied(X, dtype)


def in_rows(X: Array) -> Array:
    return X if X.flags.c_contiguous else copied(X, by_rows=True)

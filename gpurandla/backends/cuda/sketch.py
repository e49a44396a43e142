"""Chooses grids and tiles for the sketch kernels."""

import cupy

from gpurandla.backends.arrays import spans
from gpurandla.backends.cuda import device
from gpurandla.backends.cuda.launch import BLOCK, blocks_for, launch, resident_blocks
from gpurandla.backends.cuda.sparse import kernel_arguments
from gpurandla.backends.protocol import Array, Chains, Hashing, PrunedTransform, SparseMatrix

_SUMS_BYTES = 32 << 10
_CODES = 4096  # 16 KiB, the rest of a block's shared memory
_LINE_BYTES = 128  # one coalesced read


def _two_dimensional(bands: int, tiles: int) -> tuple[int, int]:
    return bands, min(tiles, max(1, resident_blocks() // bands))


def hash_dense(S: Hashing, A: Array, start: int) -> Array:
    (rows, columns), row_major = A.shape, bool(A.flags.c_contiguous)
    tile_rows = min(BLOCK, _CODES // S.nnz)
    # Private sums pay if a band that fits is still read coalesced, and if a block has many more
    # entries to add than sums to flush.
    fitting = min(columns, _SUMS_BYTES // (S.d * A.itemsize))
    narrowest = min(columns, _LINE_BYTES // A.itemsize if row_major else 2)
    private = fitting >= narrowest and rows * S.nnz >= 4 * S.d
    band = fitting if private else min(columns, BLOCK)
    tiles = -(-rows // tile_rows)
    if private:
        tiles = min(tiles, rows * S.nnz // (4 * S.d))
    out = cupy.zeros((S.d, columns), dtype=A.dtype)
    launch(
        "hash_dense",
        (A.dtype,),
        _two_dimensional(-(-columns // band), tiles),
        *(A if row_major else A.T, rows, columns, row_major),
        *(S.key.bits, start, S.d, S.nnz, tile_rows, band, private, out),
        shared=private * S.d * band * A.itemsize + 4 * tile_rows * S.nnz,
    )
    return out


def hash_sparse(S: Hashing, A: SparseMatrix, start: int) -> Array:
    out = cupy.zeros((S.d, A.shape[1]), dtype=A.dtype)
    (blocks,), worthwhile = blocks_for(A.nnz), int(A.nnz) * S.nnz // (4 * out.size)
    private = out.nbytes <= _SUMS_BYTES and worthwhile > 0
    launch(
        "hash_sparse",
        (A.dtype, A.indices.dtype),
        (min(blocks, worthwhile) if private else blocks,),
        *kernel_arguments(A),
        *(A.format == "csr", A.shape[1], S.key.bits, start, S.d, S.nnz, private, out),
        shared=private * out.nbytes,
    )
    return out


def transform(plan: PrunedTransform, A: Array) -> Array:
    strip = _LINE_BYTES // A.itemsize
    if not A.flags.c_contiguous:  # the kernel gathers rows, so transpose a bounded tile at a time
        step = max(strip, device.tile_bytes // (len(A) * A.itemsize))
        tiles = (cupy.ascontiguousarray(A[:, span]) for span in spans(A.shape[1], step))
        return cupy.concatenate([transform(plan, tile) for tile in tiles], axis=1)
    sources, signs, picks, weights, twiddles = map(cupy.ascontiguousarray, plan[1:])
    (groups, length), d, columns = sources.shape, len(picks), A.shape[1]
    out = cupy.zeros((d, columns), dtype=A.dtype)
    launch(
        "pruned_transform",
        (A.dtype,),
        _two_dimensional(-(-columns // strip), groups),
        *(A, columns, plan.hartley, sources, signs, groups, length),
        *(picks, weights, d, twiddles, out),
        shared=length * _LINE_BYTES,
    )
    return out


def rotate(chains: Chains, A: Array) -> Array:
    out, (count, length) = A.copy(order="C"), chains.rows.shape
    arguments = out, A.shape[1], *map(cupy.ascontiguousarray, chains), count, length
    launch("rotate_chains", (A.dtype,), blocks_for(count * A.shape[1]), *arguments)
    return out

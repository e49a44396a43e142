"""Approximate nearest neighbours."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array
from gpurandla.backends.arrays import (
    adjoint,
    as_real,
    cast,
    double,
    finite_scale,
    real_dtype,
    spans,
    unit_scale,
)
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.backends.sampling import gaussian, permutation
from gpurandla.linalg.orthonormalize import orthonormalize
from gpurandla.operators import Operator, as_operator, entries_of, public, scheduled
from gpurandla.operators.stored import densified
from gpurandla.results.estimates import Neighbors
from gpurandla.tracing import phase

_SAMPLE, _FIRST_DIMENSION, _QUERY_CHUNK = 200, 15, 1 << 14
_SMALL = 1e8  # multiply-adds up to which comparing everything costs less than choosing a projection


@public
@scheduled
def nearest_neighbors(
    X: Any, k: int, *, queries: Any = None, recall: float = 0.95, rng: Rng = None
) -> Neighbors:
    """The k rows of X nearest to each query, in Euclidean distance.

    Parameters
    ----------
    X : matrix, (n, d)
    queries : matrix, (q, d)
        By default the rows of X, each without itself.
    recall : float
        The share of the true neighbours to find.

    Returns
    -------
    Neighbors
        Unpacks as `distances, indices`, nearest first. Distances are exact. `.recall` is measured
        against exhaustive search on 200 of the queries.

    Notes
    -----
    A random projection, turned towards the data by one power iteration, proposes 2k + 8
    candidates for each query, and exact distances rank them. Projections of growing dimension p
    are drawn until one reaches `recall` on the sample; the last resort is no projection. The cost
    is O(n q p) for O(n q d), so the gain is largest for data near a subspace, and none for noise.

    Examples
    --------
    >>> gr.nearest_neighbors([[0.0], [1.0], [5.0]], 1, rng=0).indices
    array([[1],
           [0],
           [1]])
    """
    X, key = as_operator(X, "X"), as_key(rng, "nearest_neighbors")
    Q = X if queries is None else as_operator(queries, "queries", like=X)
    (n, d), q, xp = X.shape, Q.shape[0], X.backend.xp
    if Q.shape[1] != d:
        raise ValueError(f"queries must have {d} columns like X, got shape {Q.shape}")
    k = checks.integer("k", k, 1, n - (queries is None))
    recall = 1.0 if recall == 1 else checks.fraction("recall", recall)
    search, V, reached = _Search(X, Q, k, key), None, 1.0
    if n * q * d > _SMALL and q > 2 * _SAMPLE and recall < 1:
        V, reached = _choose_projection(search, recall, key)
    with phase("search"):
        found = [search.run(xp.arange(s.start, s.stop), V) for s in spans(q, _QUERY_CHUNK)]
    distances, indices = (xp.concatenate(parts) for parts in zip(*found, strict=True))
    return Neighbors(
        distances=cast(distances / search.scale, real_dtype(search.dtype)),
        indices=indices,
        recall=reached,
        seed=key.seed,
    )


def _choose_projection(search: "_Search", recall: float, key: Key) -> tuple[Array | None, float]:
    backend, p = search.X.backend, _FIRST_DIMENSION
    sample = permutation(backend, key.child("sample"), search.Q.shape[0])[:_SAMPLE]
    with phase("calibrate"):
        radius = search.run(sample, None)[0][:, -1:]
        while 2 * p <= search.X.shape[1]:
            V = search.projection(p, key.child("projection", p))
            # By distance rather than by index, so that ties count as found.
            hits = (search.run(sample, V)[0] <= radius).mean(axis=1)
            if float(hits.mean() - 2 * backend.xp.std(hits) / math.sqrt(_SAMPLE)) >= recall:
                return V, float(hits.mean())
            p = (p + 1) * 3 // 2 - 1
    return None, 1.0


class _Search:
    def __init__(self, X: Operator, Q: Operator, k: int, key: Key) -> None:
        self.X, self.Q, self.k, self.dtype = X, Q, k, np.promote_types(X.dtype, Q.dtype)
        self.scale = unit_scale(max(float(entries_of(M).norms(axis=1).max()) for M in (X, Q)), "X")
        self.step = max(1, X.backend.device.tile_bytes // (X.shape[1] * self.dtype.itemsize))
        some = permutation(X.backend, key.child("rows"), X.shape[0])[: min(4096, 4 * self.step)]
        self._projected: tuple[Array | None, list[tuple[int, Array]]] = None, []
        self.some = self._rows(X, some)
        self.origin = self.some.mean(axis=0)  # scores cancel least about the middle of the data

    def _rows(self, M: Operator, indices: Array) -> Array:
        weights = self.X.backend.xp.full(len(indices), self.scale)
        return cast(densified(M.rows(indices, weights)), self.dtype)

    def projection(self, p: int, key: Key) -> Array:
        B, backend = self.some - self.origin, self.X.backend
        B *= finite_scale(B, "X")
        V = orthonormalize(adjoint(B) @ gaussian(backend, key, (len(B), p), self.dtype))
        return orthonormalize(adjoint(B) @ (B @ V))

    def _embedded(self, M: Operator, indices: Array, V: Array | None) -> Array:
        """Real coordinates: projected by V, or else all of them in double precision."""
        xp, parts = self.X.backend.xp, []
        for span in spans(len(indices), self.step):
            rows = self._rows(M, indices[span])
            rows = double(rows) if V is None else rows
            rows -= self.origin
            parts.append(as_real(xp.ascontiguousarray(rows if V is None else rows @ V)))
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def _points(self, V: Array | None) -> Iterable[tuple[int, Array]]:
        """Tiles of embedded rows of X with their squared norms. The last projection is kept."""
        backend = self.X.backend

        def tile(span: slice) -> tuple[int, Array]:
            P = self._embedded(self.X, backend.xp.arange(span.start, span.stop), V)
            squares = cast(backend.dense.squared_norms(P, 1, 1.0), P.dtype)
            return span.start, backend.xp.concatenate([P, squares[:, None]], axis=1)

        if V is None:
            return map(tile, spans(self.X.shape[0], self.step))
        if self._projected[0] is not V:
            self._projected = (
                V,
                backend.device.map_pieces(tile, list(spans(self.X.shape[0], self.step))),
            )
        return self._projected[1]

    def run(self, queries: Array, V: Array | None) -> tuple[Array, Array]:
        """Scaled distances and indices for some of the queries."""
        backend, xp, n = self.X.backend, self.X.backend.xp, self.X.shape[0]
        count = min(2 * self.k + 8, n)
        Q = self._embedded(self.Q, queries, V)
        Q = xp.concatenate([-2 * Q, xp.ones((len(Q), 1), dtype=Q.dtype)], axis=1)
        scores = xp.full((len(Q), count), math.inf, dtype=Q.dtype)
        candidates = xp.zeros((len(Q), count), dtype=np.int64)
        for start, P in self._points(V):
            backend.search.keep_smallest(Q, P, start, scores, candidates)
        pieces = list(spans(len(Q), self.step // (8 * count)))
        ranked = backend.device.map_pieces(lambda s: self._rank(queries[s], candidates[s]), pieces)
        distances, indices = (xp.concatenate(parts) for parts in zip(*ranked, strict=True))
        return distances, indices

    def _rank(self, queries: Array, candidates: Array) -> tuple[Array, Array]:
        xp = self.X.backend.xp
        gaps = xp.ascontiguousarray(self._rows(self.X, candidates.ravel())).reshape(
            *candidates.shape, -1
        )
        gaps -= self._rows(self.Q, queries)[:, None]
        squares = self.X.backend.dense.squared_norms(gaps.reshape(candidates.size, -1), 1, 1.0)
        distances = xp.sqrt(squares).reshape(candidates.shape)
        if self.Q is self.X:
            distances = xp.where(candidates == queries[:, None], math.inf, distances)
        best = xp.argsort(distances, axis=1)[:, : self.k]
        return xp.take_along_axis(distances, best, 1), xp.take_along_axis(candidates, best, 1)

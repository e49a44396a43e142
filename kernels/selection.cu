// Keeps, for each query, its smallest scores so far in ascending order. A thread owns a query, and
// all arrays have the queries along their rows, so the one read of the scores is coalesced.
// Repeatable to the bit.

template <class R>
__global__ void keep_smallest(const R *scores, i64 points, i64 queries, i64 offset, i64 count,
                              R *values, i64 *indices) {
  for (i64 query = thread_index(); query < queries; query += thread_count()) {
    R worst = values[(count - 1) * queries + query];
    for (i64 point = 0; point < points; ++point) {
      const R score = scores[point * queries + query];
      if (!(score < worst))
        continue;
      i64 at = (count - 1) * queries + query;
      for (; at >= queries && values[at - queries] > score; at -= queries) {
        values[at] = values[at - queries];
        indices[at] = indices[at - queries];
      }
      values[at] = score;
      indices[at] = offset + point;
      worst = values[(count - 1) * queries + query];
    }
  }
}

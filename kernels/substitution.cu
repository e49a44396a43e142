// Solves (I - F) X = B in place, for a strictly triangular CSR matrix F whose rows are sorted into
// levels that depend only on earlier levels. A wide level gets a launch of its own; a run of narrow
// ones shares a launch of a single block. Reads F once. Repeatable to the bit.

template <class R, class I>
__global__ void substitute(const I *indptr, const I *indices, const R *data, const i64 *rows,
                           const i64 *level_starts, i64 first_level, i64 last_level, R *X,
                           i64 width) {
  for (i64 level = first_level; level < last_level; ++level) {
    const i64 start = level_starts[level], jobs = (level_starts[level + 1] - start) * width;
    for (i64 job = thread_index(); job < jobs; job += thread_count()) {
      const i64 row = rows[start + job / width], column = job % width;
      R total = X[row * width + column];
      for (i64 p = indptr[row]; p < indptr[row + 1]; ++p)
        total += data[p] * X[indices[p] * width + column];
      X[row * width + column] = total;
    }
    __syncthreads();
  }
}

// Solves (I - F) X = B in place, for a strictly triangular CSR matrix F whose rows are sorted into
// levels that depend only on earlier levels. A wide level gets a launch of its own; a run of narrow
// ones shares a launch of a single block. A team of lanes, up to a warp, shares each row of a
// level, by the length of its longest. Reads F once. Repeatable to the bit.

template <class R, class I>
__global__ void substitute(const I *indptr, const I *indices, const R *data, const i64 *rows,
                           const i64 *level_starts, const int *teams, i64 first_level,
                           i64 last_level, R *X, i64 width) {
  for (i64 level = first_level; level < last_level; ++level) {
    const i64 start = level_starts[level], jobs = (level_starts[level + 1] - start) * width;
    const int team = teams[level], lane = threadIdx.x % team;
    // The bound is the same for a whole block, so that every lane reaches the shuffles.
    for (i64 base = i64(blockIdx.x) * blockDim.x; base < jobs * team; base += thread_count()) {
      const i64 job = (base + threadIdx.x) / team, column = job % width;
      const i64 row = job < jobs ? rows[start + job / width] : 0;
      R total = 0;
      if (job < jobs)
        for (i64 p = i64(indptr[row]) + lane; p < indptr[row + 1]; p += team)
          total += data[p] * X[indices[p] * width + column];
      total = team_sum(total, team);
      if (job < jobs && lane == 0)
        X[row * width + column] += total;
    }
    __syncthreads(); // the level is solved
  }
}

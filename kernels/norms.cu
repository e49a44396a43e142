// Sums of squares, in double. Each reads its input once. All but the last add to a zeroed output:
// their partial sums meet in atomics, so the last bits can differ between runs.

// A team of lanes sums one piece of a row. Narrow rows get small teams, and long ones many pieces.
template <class T>
__global__ void row_squares(const T *A, i64 rows, i64 columns, i64 piece, int team, double scale,
                            double *out) {
  const i64 pieces = (columns + piece - 1) / piece, jobs = rows * pieces;
  const int lane = threadIdx.x % team;
  // The bound is the same for a whole block, so that every lane reaches the shuffles.
  for (i64 base = i64(blockIdx.x) * blockDim.x; base < jobs * team; base += thread_count()) {
    const i64 job = (base + threadIdx.x) / team, row = job / pieces;
    const i64 first = (job - row * pieces) * piece;
    const i64 last = job < jobs ? smaller(first + piece, columns) : 0;
    double total = 0;
    for (i64 j = first + lane; j < last; j += team)
      total += scaled_square(A[row * columns + j], scale);
    total = team_sum(total, team);
    if (lane == 0 && job < jobs)
      atomic_add(out + row, total);
  }
}

// `stride` is a multiple of `columns`, so a walk through the flat array stays in one column.
template <class T>
__global__ void column_squares(const T *A, i64 size, i64 columns, i64 stride, double scale,
                               double *out) {
  for (i64 first = thread_index(); first < stride; first += thread_count()) {
    double total = 0;
    for (i64 at = first; at < size; at += stride)
      total += scaled_square(A[at], scale);
    atomic_add(out + first % columns, total);
  }
}

// A thread takes one stored entry, so uneven rows cost nothing extra.
template <class T, class I>
__global__ void sparse_squares(const I *indptr, const I *indices, const T *data, i64 count,
                               i64 entries, int by_index, double scale, double *out) {
  for (i64 p = thread_index(); p < entries; p += thread_count())
    atomic_add(out + (by_index ? i64(indices[p]) : owner(indptr, count, p)),
               scaled_square(data[p], scale));
}

// The norms along the middle axis of a small (outer, length, inner) array, a block for each.
// Squares are summed at three scales at once, of which one is in range. The order of the sum is
// fixed.
template <class T>
__global__ void small_norms(const T *A, i64 outer, i64 length, i64 inner, double *out) {
  const double up = 0x1p600, down = 0x1p-600;
  double *partial = shared<double>();
  for (i64 job = blockIdx.x; job < outer * inner; job += gridDim.x) {
    const T *x = A + job / inner * length * inner + job % inner;
    double plain = 0, raised = 0, lowered = 0;
    for (i64 j = threadIdx.x; j < length; j += blockDim.x) {
      const T entry = x[j * inner];
      plain += scaled_square(entry, 1.0);
      raised += scaled_square(entry, up);
      lowered += scaled_square(entry, down);
    }
    plain = team_sum(plain, 32), raised = team_sum(raised, 32), lowered = team_sum(lowered, 32);
    if (threadIdx.x % 32 == 0) {
      double *sums = partial + threadIdx.x / 32 * 3;
      sums[0] = plain, sums[1] = raised, sums[2] = lowered;
    }
    __syncthreads(); // every warp has its sums in place
    if (threadIdx.x == 0) {
      for (u32 at = 3; at < blockDim.x / 32 * 3; at += 3)
        plain += partial[at], raised += partial[at + 1], lowered += partial[at + 2];
      out[job] = plain > 1e300    ? sqrt(lowered) * up
                 : plain < 1e-280 ? sqrt(raised) * down
                                  : sqrt(plain);
    }
    __syncthreads(); // they are read
  }
}

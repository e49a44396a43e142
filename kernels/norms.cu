// Sums of squares, in double. Each reads its input once, coalesced, and adds to a zeroed output.
// Partial sums meet in atomics, so the last bits can differ between runs.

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

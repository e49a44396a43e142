// Products and sums over a CSR or CSC matrix, whose indices need not be sorted. "Row" here means
// the compressed axis. Dense blocks are C-ordered, and a team of adjacent lanes takes adjacent
// columns, so that each stored entry costs one coalesced access to a block. All outputs start at
// zero. Sums meet in atomics, so the last bits can differ between runs.

// Calls visit(column, row, first, last, whole), with a thread for each chunk and column.
template <class I, class Visit>
__device__ void for_rows_and_columns(const I *indptr, i64 count, i64 entries, i64 length, i64 width,
                                     int team, Visit visit) {
  const i64 lanes = (width + team - 1) / team * team, chunks = (entries + length - 1) / length;
  for (i64 job = thread_index(); job < chunks * lanes; job += thread_count()) {
    const i64 chunk = job / lanes, column = job - chunk * lanes;
    if (column < width)
      for_rows_of_chunk(indptr, count, entries, chunk, length,
                        [&](i64 row, i64 first, i64 last, bool whole) {
                          visit(column, row, first, last, whole);
                        });
  }
}

template <class T, class I>
__device__ T gathered(const I *indices, const T *data, i64 first, i64 last, const T *x, i64 width) {
  T total{};
#pragma unroll 4
  for (i64 p = first; p < last; ++p)
    total = total + data[p] * x[indices[p] * width];
  return total;
}

template <bool conjugated, class T, class I>
__device__ void scatter(const I *indices, const T *data, i64 first, i64 last, T factor, T *out,
                        i64 width) {
#pragma unroll 4
  for (i64 p = first; p < last; ++p)
    atomic_add(out + indices[p] * width, (conjugated ? conjugate(data[p]) : data[p]) * factor);
}

// out = A X, for a CSR matrix or, with `is_csr` unset, a CSC one.
template <class T, class I>
__global__ void sparse_product(const I *indptr, const I *indices, const T *data, i64 count,
                               i64 entries, int is_csr, i64 length, int team, const T *X, i64 width,
                               T *out) {
  for_rows_and_columns(indptr, count, entries, length, width, team,
                       [&](i64 column, i64 row, i64 first, i64 last, bool whole) {
                         const i64 at = row * width + column;
                         if (!is_csr)
                           return scatter<false>(indices, data, first, last, X[at], out + column,
                                                 width);
                         const T total = gathered(indices, data, first, last, X + column, width);
                         if (whole)
                           out[at] = total;
                         else
                           atomic_add(out + at, total);
                       });
}

// out = A^H (A X) for a CSR matrix, without storing A X. Stage 0 does the short rows, each while
// it is in cache, and sums the long ones into `long_rows`. Stage 1 scatters those. No two long rows
// start in one chunk, so the chunk in which one starts names its place.
template <class T, class I>
__global__ void sparse_gram(const I *indptr, const I *indices, const T *data, i64 count,
                            i64 entries, int stage, i64 length, int team, const T *X, i64 width,
                            T *long_rows, T *out) {
  for_rows_and_columns(
      indptr, count, entries, length, width, team,
      [&](i64 column, i64 row, i64 first, i64 last, bool whole) {
        if (whole && stage == 1)
          return;
        T *kept = whole ? nullptr : long_rows + indptr[row] / length * width + column;
        const T y = stage == 1 ? *kept : gathered(indices, data, first, last, X + column, width);
        if (whole || stage == 1)
          scatter<true>(indices, data, first, last, y, out + column, width);
        else
          atomic_add(kept, y);
      });
}

// Calls add(line, first, last) for runs of entries that share a line. Lines go `by_index` across
// the compressed axis, where neighbouring entries share nothing, or else along it.
template <class I, class Add>
__device__ void for_runs(const I *indptr, const I *indices, i64 count, i64 entries, int by_index,
                         i64 length, Add add) {
  if (by_index)
    for (i64 p = thread_index(); p < entries; p += thread_count())
      add(indices[p], p, p + 1);
  else
    for (i64 chunk = thread_index(); chunk * length < entries; chunk += thread_count())
      for_rows_of_chunk(indptr, count, entries, chunk, length,
                        [&](i64 row, i64 first, i64 last, bool) { add(row, first, last); });
}

// These two need a matrix without repeated positions.
template <class T, class I>
__global__ void sparse_squares(const I *indptr, const I *indices, const T *data, i64 count,
                               i64 entries, int by_index, i64 length, double scale, double *out) {
  for_runs(indptr, indices, count, entries, by_index, length, [&](i64 line, i64 first, i64 last) {
    Sum<Real<T>> sum{scale};
    for (i64 p = first; p < last; ++p)
      add_square(sum, data[p]);
    atomic_add(out + line, sum.value());
  });
}

// For each line: the sums of each part of scale (x - origin) and of its square, and the number of
// stored entries.
template <class T, class I>
__global__ void sparse_moments(const I *indptr, const I *indices, const T *data, i64 count,
                               i64 entries, int by_index, i64 length, const T *origin, double scale,
                               double *out) {
  for_runs(indptr, indices, count, entries, by_index, length, [&](i64 line, i64 first, i64 last) {
    double *sums = out + line * (2 * PARTS<T> + 1);
#pragma unroll
    for (int which = 0; which < PARTS<T>; ++which) {
      double plain = 0, squares = 0;
      for (i64 p = first; p < last; ++p) {
        const double d = scale * (double(part(data[p], which)) - part(origin[line], which));
        plain += d, squares += d * d;
      }
      atomic_add(sums + 2 * which, plain);
      atomic_add(sums + 2 * which + 1, squares);
    }
    atomic_add(sums + 2 * PARTS<T>, double(last - first));
  });
}

// Gathers and scales rows or columns of a C-ordered matrix. Reads only the samples: rows are read
// coalesced, while columns cost one memory sector an entry. Repeatable to the bit.

template <class T>
__global__ void gather_scaled(const T *A, i64 width, const i64 *picks, const double *weights,
                              int by_rows, T *out, i64 out_rows, i64 out_columns) {
  for (i64 at = thread_index(); at < out_rows * out_columns; at += thread_count()) {
    const i64 i = at / out_columns, j = at - i * out_columns, sample = by_rows ? i : j;
    const i64 source = by_rows ? picks[i] * width + j : i * width + picks[j];
    out[at] = Real<T>(weights[sample]) * A[source];
  }
}

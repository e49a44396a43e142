// Copies between strided matrices or stacks, of which CuPy would compile a kernel for each pair of
// layouts. The last axis should be the output's fastest. Repeatable to the bit.

template <class From, class To>
__device__ void copy_entries(const From *X, i64 x0, i64 x1, i64 x2, To *out, i64 o0, i64 o1, i64 o2,
                             i64 members, i64 rows, i64 columns) {
  for (i64 at = thread_index(); at < members * rows * columns; at += thread_count()) {
    const i64 line = at / columns, j = at - line * columns, member = line / rows;
    const i64 i = line - member * rows;
    out[member * o0 + i * o1 + j * o2] = convert<To>(X[member * x0 + i * x1 + j * x2]);
  }
}

// The strides of X may be negative; its first entry is then X[start].
template <class T>
__global__ void copy_strided(const T *X, i64 start, i64 x0, i64 x1, i64 x2, T *out, i64 o0, i64 o1,
                             i64 o2, i64 members, i64 rows, i64 columns) {
  copy_entries(X + start, x0, x1, x2, out, o0, o1, o2, members, rows, columns);
}

template <class T>
__global__ void copy_rounded(const Wide<T> *X, i64 start, i64 x0, i64 x1, i64 x2, T *out, i64 o0,
                             i64 o1, i64 o2, i64 members, i64 rows, i64 columns) {
  copy_entries(X + start, x0, x1, x2, out, o0, o1, o2, members, rows, columns);
}

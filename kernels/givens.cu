// Chains of plane rotations on the rows of a C-ordered matrix, in place. A thread follows one
// chain in one column and carries the running entry in a register, so each entry is read and
// written once, coalesced across columns. Repeatable to the bit.

template <class T>
__global__ void rotate_chains(T *A, i64 columns, const i64 *rows, const Real<T> *rotations,
                              i64 chains, int length) {
  for (i64 job = thread_index(); job < chains * columns; job += thread_count()) {
    const i64 chain = job / columns;
    T *column = A + (job - chain * columns), *upper = nullptr;
    T carried{};
    for (int t = 0; t < length; ++t) {
      const i64 row = rows[chain * length + t];
      if (row < 0) // padding, which lies only at the ends of a chain
        continue;
      T *lower = column + row * columns;
      T next = *lower;
      if (upper) {
        const Real<T> *turn = rotations + 2 * (chain * (length - 1) + t - 1);
        *upper = turn[0] * carried + turn[1] * next;
        next = turn[0] * next - turn[1] * carried;
      }
      upper = lower;
      carried = next;
    }
    if (upper)
      *upper = carried;
  }
}

// Greedy column pivoting. Pivots are written as LAPACK writes them: column t is swapped with column
// swaps[t]. Repeatable to the bit.

// Where the column that began at `index` is, after the first t swaps.
__device__ inline i64 swapped_to(const i64 *swaps, i64 t, i64 index) {
  while (index < t)
    index = swaps[index];
  return index;
}

// The column with the largest square, and the first such; -1 marks those already chosen.
template <class R> __device__ i64 largest_column(const R *squares, i64 columns) {
  R top = -1;
  i64 place = columns - 1;
  for (i64 j = threadIdx.x; j < columns; j += blockDim.x)
    if (squares[j] > top)
      top = squares[j], place = j;
  const R best = block_max(top, shared<R>());
  return -block_max(top == best ? -place : -columns, shared<i64>());
}

// Takes from a column its parts along the first `count` rows of Q. Returns its square.
template <class T> __device__ Real<T> project(T *x, i64 step, int length, const T *Q, int count) {
  for (int t = 0; t < count; ++t, Q += length) {
    T overlap{};
    for (int i = 0; i < length; ++i)
      overlap = overlap + conjugate(Q[i]) * x[i * step];
    for (int i = 0; i < length; ++i)
      x[i * step] = x[i * step] - overlap * Q[i];
  }
  Real<T> square = 0;
  for (int i = 0; i < length; ++i)
    square += abs2(x[i * step]);
  return square;
}

// All the pivots of a small C-ordered B, in one block. As in LAPACK, the squared norms are
// downdated, so a step only reads B; a column that has lost two digits of its square is projected
// afresh. Q is count x length, and `squares` holds two for each column. Shared memory: the room of
// a reduction, and length + count entries.
template <class T>
__global__ void greedy_pivots(T *B, int length, i64 columns, int count, T *Q, Real<T> *squares,
                              i64 *swaps) {
  using R = Real<T>;
  T *q = shared<T>(ROOM_BYTES), *overlaps = q + length;
  R *fresh = squares + columns, peak = 0;
  for (i64 at = threadIdx.x; at < length * columns; at += blockDim.x)
    peak = larger(larger(R(fabs(part(B[at], 0))), R(fabs(part(B[at], 1)))), peak);
  peak = block_max(peak, shared<R>());
  int exponent = 0;
  frexp(peak, &exponent);
  const R scale = ldexp(R(1), -exponent / 2); // twice, since the whole factor may not exist
  for (i64 j = threadIdx.x; j < columns; j += blockDim.x) {
    for (int i = 0; i < length; ++i)
      B[i * columns + j] = scale * (scale * B[i * columns + j]);
    fresh[j] = squares[j] = project(B + j, columns, length, Q, 0);
  }
  for (int t = 0; t < count; ++t) {
    const i64 pivot = largest_column(squares, columns);
    if (threadIdx.x == 0)
      swaps[t] = swapped_to(swaps, t, pivot);
    for (int i = threadIdx.x; i < length; i += blockDim.x)
      q[i] = B[i * columns + pivot];
    for (int round = 0; round < 2; ++round) {
      __syncthreads(); // q is written
      for (int k = threadIdx.x; k < t; k += blockDim.x) {
        T overlap{};
        for (int i = 0; i < length; ++i)
          overlap = overlap + conjugate(Q[i64(k) * length + i]) * q[i];
        overlaps[k] = overlap;
      }
      __syncthreads(); // its overlaps are written
      for (int i = threadIdx.x; i < length; i += blockDim.x)
        for (int k = 0; k < t; ++k)
          q[i] = q[i] - overlaps[k] * Q[i64(k) * length + i];
    }
    R square = 0;
    for (int i = threadIdx.x; i < length; i += blockDim.x)
      square += abs2(q[i]);
    square = block_sum(square, shared<R>());
    for (int i = threadIdx.x; i < length; i += blockDim.x)
      Q[i64(t) * length + i] = q[i] = R(square > 0 ? 1 / sqrt(square) : 0) * q[i];
    __syncthreads(); // q has unit length
    for (i64 j = threadIdx.x; j < columns; j += blockDim.x) {
      if (j == pivot || squares[j] < 0) {
        squares[j] = -1;
        continue;
      }
      T overlap{};
#pragma unroll 8
      for (int i = 0; i < length; ++i)
        overlap = overlap + conjugate(q[i]) * B[i * columns + j];
      squares[j] -= abs2(overlap);
      if (squares[j] < R(0.01) * fresh[j])
        fresh[j] = squares[j] = project(B + j, columns, length, Q, t + 1);
    }
  }
}

// One step for a large B, on the whole card: every column loses its part along column *pivot, and
// gets a new square. The pivot is read on the device, so that steps queue up without a wait.
template <class T>
__global__ void pivot_step(T *B, int length, i64 columns, const i64 *pivot, i64 t, Real<T> *squares,
                           i64 *swaps) {
  const T *q = B + *pivot;
  if (thread_index() == 0)
    swaps[t] = swapped_to(swaps, t, *pivot);
  for (i64 j = thread_index(); j < columns; j += thread_count()) {
    if (j == *pivot || squares[j] < 0) {
      squares[j] = -1;
      continue;
    }
    T overlap{};
    Real<T> size = 0, left = 0;
    for (int i = 0; i < length; ++i) {
      overlap = overlap + conjugate(q[i * columns]) * B[i * columns + j];
      size += abs2(q[i * columns]);
    }
    overlap = (size > 0 ? 1 / size : 0) * overlap;
    for (int i = 0; i < length; ++i)
      left += abs2(B[i * columns + j] = B[i * columns + j] - overlap * q[i * columns]);
    squares[j] = left;
  }
}

// A thread applies the swaps to one row of a strided matrix.
template <class T>
__global__ void swap_columns(T *A, i64 down, i64 across, i64 rows, const i64 *swaps, i64 count) {
  for (i64 row = thread_index(); row < rows; row += thread_count())
    for (i64 t = 0; t < count; ++t) {
      T &front = A[row * down + t * across], &other = A[row * down + swaps[t] * across];
      const T kept = front;
      front = other, other = kept;
    }
}

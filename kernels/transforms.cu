// The pruned transform behind SRFT and SRHT: out += the d sampled outputs, for a C-ordered A.
// Signs are fused with the gather, the short transforms run in shared memory, and sampling is
// fused with twiddle and scale. Reads A once, 128 bytes of a row at a time, and needs no workspace.
// Blocks that share columns meet in atomics, so the last bits can differ between runs.

constexpr int BLOCK = 256;
template <class T> constexpr int STRIP = 128 / sizeof(T); // the columns of a block

// h holds `length` rows of one strip.
template <class T> __device__ void butterfly(T *h, int at, int half, T odd) {
  const T even = h[at];
  h[at] = even + odd;
  h[at + half * STRIP<T>] = even - odd;
}

template <class T> __device__ void walsh_level(T *h, int length, int half) {
  for (int job = threadIdx.x; job < length / 2 * STRIP<T>; job += BLOCK) {
    const int pair = job / STRIP<T>, k = pair & (half - 1);
    const int at = (2 * (pair - k) + k) * STRIP<T> + job % STRIP<T>;
    butterfly(h, at, half, h[at + half * STRIP<T>]);
  }
}

// Outputs k and half - k need the same two inputs, so one thread makes both. Outputs 0 and
// half / 2 need no twiddle, and share a thread.
template <class T>
__device__ void hartley_level(T *h, int length, int half, const Real<T> *twiddles) {
  for (int job = threadIdx.x; job < length / 4 * STRIP<T>; job += BLOCK) {
    const int quad = job / STRIP<T>, k = quad & (half / 2 - 1);
    const int base = 4 * (quad - k) * STRIP<T> + job % STRIP<T>;
    const int at = base + k * STRIP<T>, mirror = base + (k ? half - k : half / 2) * STRIP<T>;
    const T x = h[at + half * STRIP<T>], y = h[mirror + half * STRIP<T>];
    const Real<T> cosine = twiddles[k * (length / half)], sine = twiddles[k * (length / half) + 1];
    butterfly(h, at, half, k ? cosine * x + sine * y : x);
    butterfly(h, mirror, half, k ? sine * x - cosine * y : y);
  }
}

template <class T>
__device__ T sampled(const T *h, int j, const i64 *picks, const Real<T> *weights, i64 r) {
  return weights[2 * r] * h[picks[2 * r] * STRIP<T> + j] +
         weights[2 * r + 1] * h[picks[2 * r + 1] * STRIP<T> + j];
}

// blockIdx.x picks the strip and blockIdx.y the groups. Shared memory: length * 128 bytes.
template <class T>
__global__ void __launch_bounds__(BLOCK, 2)
    pruned_transform(const T *A, i64 columns, int hartley, const i64 *sources, const Real<T> *signs,
                     i64 groups, int length, const i64 *picks, const Real<T> *weights, i64 d,
                     const Real<T> *twiddles, T *out) {
  constexpr int STEP = BLOCK / STRIP<T>, KEPT = STRIP<T>; // registers hold the first BLOCK outputs
  T *h = shared<T>();
  const int j = threadIdx.x % STRIP<T>, first = threadIdx.x / STRIP<T>;
  const i64 column = i64(blockIdx.x) * STRIP<T> + j;
  const bool inside = column < columns;
  T sums[KEPT] = {};

  for (i64 group = blockIdx.y; group < groups; group += gridDim.y) {
    for (int slot = first; slot < length; slot += STEP) {
      const i64 at = group * length + slot, row = sources[at];
      h[slot * STRIP<T> + j] = inside && row >= 0 ? signs[at] * A[row * columns + column] : T{};
    }
    __syncthreads();
    for (int half = 1; half < length; half *= 2) {
      if (hartley && half > 1)
        hartley_level(h, length, half, twiddles);
      else
        walsh_level(h, length, half);
      __syncthreads(); // the level is complete
    }
    const Real<T> *group_weights = weights + 2 * d * group;
#pragma unroll
    for (int k = 0; k < KEPT; ++k)
      if (first + k * STEP < d)
        sums[k] = sums[k] + sampled(h, j, picks, group_weights, first + k * STEP);
    for (i64 r = first + BLOCK; inside && r < d; r += STEP)
      atomic_add(out + r * columns + column, sampled(h, j, picks, group_weights, r));
    __syncthreads();
  }
#pragma unroll
  for (int k = 0; k < KEPT; ++k)
    if (inside && first + k * STEP < d)
      atomic_add(out + (first + k * STEP) * columns + column, sums[k]);
}

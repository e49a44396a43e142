// Reductions in a fixed order, which need no zeroed output. Each reads its input once, and is
// repeatable to the bit.

// The norms of pieces of the middle axis of an (outer, length, inner) array, a block for each.
// Doubles are squared at three scales at once, of which one is in range.
template <class T>
__global__ void piece_norms(const T *A, i64 outer, i64 length, i64 inner, i64 piece, double *out) {
  const double up = 0x1p600, down = 0x1p-600;
  constexpr bool wide = sizeof(Real<T>) == 8;
  const i64 pieces = (length + piece - 1) / piece;
  for (i64 job = blockIdx.x; job < outer * pieces * inner; job += gridDim.x) {
    const i64 first = job / inner % pieces * piece, last = smaller(first + piece, length);
    const T *x = A + job / inner / pieces * length * inner + job % inner;
    Sum<Real<T>> plain, raised{up}, lowered{down};
    for (i64 j = first + threadIdx.x; j < last; j += blockDim.x) {
      const T entry = x[j * inner];
      add_square(plain, entry);
      if constexpr (wide)
        add_square(raised, entry), add_square(lowered, entry);
    }
    double total = block_sum(plain.value(), shared<double>()), factor = 1;
    if (wide && (total > 1e300 || total < 1e-280)) {
      factor = total > 1 ? up : down;
      total = block_sum(total > 1 ? lowered.value() : raised.value(), shared<double>());
    }
    if (threadIdx.x == 0)
      out[job] = sqrt(total) * factor;
  }
}

// The largest magnitude in each piece of each row, which is NaN if any entry is.
template <class R>
__global__ void piece_peaks(const R *A, i64 rows, i64 length, i64 piece, R *out) {
  const i64 pieces = (length + piece - 1) / piece;
  for (i64 job = blockIdx.x; job < rows * pieces; job += gridDim.x) {
    const i64 first = job % pieces * piece, last = smaller(first + piece, length);
    const R *x = A + job / pieces * length;
    R peak = 0;
    for (i64 j = first + threadIdx.x; j < last; j += blockDim.x)
      peak = larger(x[j] < 0 ? -x[j] : x[j], peak);
    peak = block_max(peak, shared<R>());
    if (threadIdx.x == 0)
      out[job] = peak;
  }
}

// Adds up `count` partial results of `size` entries each in double, and adds them to `out` if it
// is `started`.
template <class T>
__global__ void add_partials(const T *partials, i64 count, i64 size, int started, Wide<T> *out) {
  for (i64 at = thread_index(); at < size; at += thread_count()) {
    Wide<T> total = started ? out[at] : Wide<T>{};
    for (i64 which = 0; which < count; ++which)
      total = total + convert<Wide<T>>(partials[which * size + at]);
    out[at] = total;
  }
}

// Turns each row of each matrix, in place, so that its largest entry is real and positive, and
// writes the phase that it took out. Rows have about unit length, and entries that tie to rounding
// count as equal, so that symmetric vectors get one sign too. The steps are strides.
template <class T>
__global__ void remove_phases(T *A, i64 member_step, i64 row_step, i64 step, i64 members, i64 rows,
                              i64 length, Real<T> tie, T *phases) {
  using R = Real<T>;
  for (i64 job = blockIdx.x; job < members * rows; job += gridDim.x) {
    T *x = A + job / rows * member_step + job % rows * row_step;
    R top = 0;
    for (i64 j = threadIdx.x; j < length; j += blockDim.x)
      top = larger(abs2(x[j * step]), top);
    top = block_max(top, shared<R>());
    i64 first = length - 1;
    for (i64 j = threadIdx.x; j < first; j += blockDim.x)
      if (abs2(x[j * step]) >= tie * top)
        first = j;
    first = -block_max(-first, shared<i64>());
    const R size = sqrt(abs2(x[first * step]));
    T phase = convert<T>(R(part(x[first * step], 0) < 0 ? -1 : 1));
    if (PARTS<T> == 2 && size > 0)
      phase = 1 / size * x[first * step];
    __syncthreads(); // the peak is read
    for (i64 j = threadIdx.x; j < length; j += blockDim.x)
      x[j * step] = PARTS<T> == 2 && j == first ? convert<T>(size) : conjugate(phase) * x[j * step];
    if (threadIdx.x == 0)
      phases[job] = phase;
  }
}

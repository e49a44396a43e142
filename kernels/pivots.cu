// One step of greedy column pivoting. The candidates are the rows of B; each loses its part along
// the pivot row and gets a new squared norm, with -1 marking those already chosen. The pivot's
// index is read on the device, so that steps queue up without a wait. Reads and writes B once, and
// finds it in cache in between. Repeatable to the bit.

template <class T> __device__ Complex<double> widened(T x) { return convert<Complex<double>>(x); }

template <class R> __device__ R times(Complex<double> c, R x) { return R(c.re * x); }
template <class R> __device__ Complex<R> times(Complex<double> c, Complex<R> x) {
  return {R(c.re * x.re - c.im * x.im), R(c.re * x.im + c.im * x.re)};
}

template <class T>
__global__ void pivot_step(T *B, i64 rows, i64 length, int team, const i64 *pivot, double *norms) {
  const T *q = B + *pivot * length;
  const int lane = threadIdx.x % team;
  for (i64 base = i64(blockIdx.x) * blockDim.x; base < rows * team; base += thread_count()) {
    const i64 row = (base + threadIdx.x) / team;
    const bool open = row < rows && row != *pivot && norms[row] >= 0;
    const i64 last = open ? length : 0; // idle lanes still take part in the shuffles
    Complex<double> overlap = {0, 0};
    double size = 0, left = 0;
    for (i64 j = lane; j < last; j += team) {
      const Complex<double> x = widened(q[j]);
      overlap = overlap + times({x.re, -x.im}, widened(B[row * length + j]));
      size += scaled_square(x, 1);
    }
    size = team_sum(size, team);
    overlap = team_sum(overlap, team);
    overlap = size > 0 ? Complex<double>{overlap.re / size, overlap.im / size} : overlap;
    for (i64 j = lane; j < last; j += team) {
      const T value = B[row * length + j] - times(overlap, q[j]);
      B[row * length + j] = value;
      left += scaled_square(value, 1);
    }
    left = team_sum(left, team);
    if (lane == 0 && row < rows)
      norms[row] = open ? left : -1;
  }
}

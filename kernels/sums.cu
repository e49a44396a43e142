// Sums along the rows or columns of a matrix, to double precision. Each reads its input once and
// adds to a zeroed output. Partial sums meet in atomics, so the last bits can differ between runs.

// Each kind of term keeps COUNT sums for a line, which is a row or a column.
template <class T> struct Squares {
  static constexpr int COUNT = 1;
  const T *A;
  __device__ void add(Sum<Real<T>> *sums, i64 at, i64) const { add_square(sums[0], A[at]); }
};

// conj(x) y, as its real and imaginary parts.
template <class T> struct Dots {
  static constexpr int COUNT = PARTS<T>;
  const T *X, *Y;
  __device__ void add(Sum<Real<T>> *sums, i64 at, i64) const {
    const T x = X[at], y = Y[at];
    sums[0].add(part(x, 0), part(y, 0));
    if constexpr (COUNT == 2) {
      sums[0].add(x.im, y.im);
      sums[1].add(x.re, y.im);
      sums[1].add(-x.im, y.re);
    }
  }
};

// For each part of x - origin, the part and its square.
template <class T> struct Moments {
  static constexpr int COUNT = 2 * PARTS<T>;
  const T *A, *origin;
  Real<T> unit; // 1 / scale, so that the first sum carries the scale only once
  __device__ void add(Sum<Real<T>> *sums, i64 at, i64 line) const {
    const T entry = A[at], centre = origin[line];
#pragma unroll
    for (int which = 0; which < PARTS<T>; ++which) {
      const Real<T> x = part(entry, which), y = part(centre, which), d = x - y;
      sums[2 * which].add(d, unit);
      sums[2 * which + 1].add(d, d);
      if constexpr (sizeof(d) == 4) { // what rounding took from d, by Knuth's two-sum
        const float taken = d - x, lost = (x - (d - taken)) - (y + taken);
        sums[2 * which].add(lost, unit);
        sums[2 * which + 1].add(lost, d + d);
      }
    }
  }
};

// A team of lanes sums one piece of a row. Narrow rows get small teams, and long ones many pieces.
template <class R, class Terms>
__device__ void sum_rows(Terms terms, i64 rows, i64 columns, i64 piece, int team, double scale,
                         double *out) {
  const i64 pieces = (columns + piece - 1) / piece, jobs = rows * pieces;
  const int lane = threadIdx.x % team;
  // The bound is the same for a whole block, so that every lane reaches the shuffles.
  for (i64 base = i64(blockIdx.x) * blockDim.x; base < jobs * team; base += thread_count()) {
    const i64 job = (base + threadIdx.x) / team, row = job / pieces;
    const i64 first = (job - row * pieces) * piece;
    const i64 last = job < jobs ? smaller(first + piece, columns) : 0;
    Sum<R> sums[Terms::COUNT];
    for (Sum<R> &sum : sums)
      sum.scale = scale;
    for (i64 j = first + lane; j < last; j += team)
      terms.add(sums, row * columns + j, row);
#pragma unroll
    for (int which = 0; which < Terms::COUNT; ++which) {
      const double total = team_sum(sums[which].value(), team);
      if (lane == 0 && job < jobs)
        atomic_add(out + row * Terms::COUNT + which, total);
    }
  }
}

// A thread sums `piece` entries of a column. Its stride is a multiple of `columns`, so that
// neighbouring threads read neighbouring entries however narrow the matrix is.
template <class R, class Terms>
__device__ void sum_columns(Terms terms, i64 rows, i64 columns, i64 piece, double scale,
                            double *out) {
  const i64 stride = columns * ((rows + piece - 1) / piece);
  for (i64 first = thread_index(); first < stride; first += thread_count()) {
    const i64 column = first % columns;
    Sum<R> sums[Terms::COUNT];
    for (Sum<R> &sum : sums)
      sum.scale = scale;
    for (i64 at = first; at < rows * columns; at += stride)
      terms.add(sums, at, column);
#pragma unroll
    for (int which = 0; which < Terms::COUNT; ++which)
      atomic_add(out + column * Terms::COUNT + which, sums[which].value());
  }
}

// A team of zero means that the lines are the columns of this C-ordered matrix.
template <class R, class Terms>
__device__ void sum_lines(Terms terms, i64 rows, i64 columns, i64 piece, int team, double scale,
                          double *out) {
  if (team)
    sum_rows<R>(terms, rows, columns, piece, team, scale, out);
  else
    sum_columns<R>(terms, rows, columns, piece, scale, out);
}

template <class T>
__global__ void line_squares(const T *A, i64 rows, i64 columns, i64 piece, int team, double scale,
                             double *out) {
  sum_lines<Real<T>>(Squares<T>{A}, rows, columns, piece, team, scale, out);
}

template <class T>
__global__ void line_dots(const T *X, const T *Y, i64 rows, i64 columns, i64 piece, int team,
                          double scale, double *out) {
  sum_lines<Real<T>>(Dots<T>{X, Y}, rows, columns, piece, team, scale, out);
}

template <class T>
__global__ void line_moments(const T *A, const T *origin, i64 rows, i64 columns, i64 piece,
                             int team, double scale, double *out) {
  sum_lines<Real<T>>(Moments<T>{A, origin, Real<T>(1 / scale)}, rows, columns, piece, team, scale,
                     out);
}

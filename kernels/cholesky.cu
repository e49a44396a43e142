// The small algebra of one round of Cholesky QR, a block for each matrix of a stack. It is the
// twin of `cholesky_round` in backends/small.py, which explains the steps. Repeatable to the bit.

// Factors unit + shift I = R^H R, where unit is G scaled by `scales` on both sides. Row j of M
// gets row j of R to the right of the diagonal, and row j of R^-H up to it: one recurrence gives
// both. A pivot that is not positive leaves NaN.
template <class D>
__device__ void factor_and_invert(const D *G, const double *scales, double shift, int n, D *M) {
  for (int j = 0; j < n; ++j) {
    D *row = M + i64(j) * n;
    for (int i = threadIdx.x; i < n; i += blockDim.x) {
      D total = i < j ? D{} : scales[j] * (scales[i] * G[i64(j) * n + i]);
      for (int k = i < j ? i : 0; k < j; ++k)
        total = total - conjugate(M[i64(k) * n + j]) * M[i64(k) * n + i];
      row[i] = total;
    }
    __syncthreads(); // the row is eliminated
    const double pivot = part(row[j], 0) + shift, factor = 1 / sqrt(pivot > 0 ? pivot : -1.0);
    __syncthreads(); // its pivot is read
    for (int i = threadIdx.x; i < n; i += blockDim.x)
      row[i] = i == j ? convert<D>(factor) : factor * row[i];
    __syncthreads(); // the row is scaled
  }
}

// G is n x n and `overlap` is removed x n. `report` gets each column's growth, and then that times
// the shift. Shared memory: the room of a reduction, n doubles padded to an even count, and M
// unless `workspace` holds one for each block.
template <class T>
__global__ void cholesky_round(const Wide<T> *grams, const Wide<T> *overlaps, i64 members, int n,
                               int removed, double eps, double tiny, int in_shared,
                               Wide<T> *workspace, T *mixes, double *reports) {
  using D = Wide<T>;
  const i64 size = i64(n) * n;
  double *room = shared<double>(), *scales = shared<double>(ROOM_BYTES);
  D *M = in_shared ? shared<D>(ROOM_BYTES + (n + 1) / 2 * 16) : workspace + blockIdx.x * size;
  for (i64 member = blockIdx.x; member < members; member += gridDim.x) {
    const D *G = grams + member * size, *overlap = overlaps + member * removed * n;
    double *report = reports + member * 2 * n;
    for (int j = threadIdx.x; j < n; j += blockDim.x) {
      double square = part(G[i64(j) * n + j], 0);
      for (int i = 0; i < removed; ++i)
        square += abs2(overlap[i64(i) * n + j]);
      scales[j] = square < tiny ? 1 : 1 / sqrt(square);
    }
    __syncthreads(); // the scales are written
    double distance = 0;
    for (i64 at = threadIdx.x; at < size; at += blockDim.x) {
      const int i = int(at / n), j = int(at % n);
      distance += abs2(scales[i] * (scales[j] * G[at]) - convert<D>(double(i == j)));
    }
    const double noise = eps * sqrt(block_sum(distance, room));

    for (int attempt = 0; attempt < 3; ++attempt) {
      const double shift = noise * (attempt < 2 ? 4 : 1000);
      factor_and_invert(G, scales, attempt ? shift : 0, n, M);
      double worst = 0;
      for (int j = threadIdx.x; j < n; j += blockDim.x) {
        double growth = 0;
        for (int i = 0; i <= j; ++i)
          growth += abs2(M[i64(j) * n + i]);
        report[j] = growth, report[n + j] = growth * shift;
        worst = larger(growth * shift, worst);
      }
      worst = block_max(worst, room);
      if (attempt ? worst == worst : worst <= 0.1)
        break;
    }
    for (i64 at = threadIdx.x; at < size; at += blockDim.x) {
      const int i = int(at / n), j = int(at % n);
      mixes[member * size + at] =
          i > j ? T{} : convert<T>(scales[i] * conjugate(M[i64(j) * n + i]));
    }
    __syncthreads(); // M and the scales are free for the next member
  }
}

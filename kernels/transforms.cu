// The pruned transform behind SRFT and SRHT: out += the d sampled outputs. The transform is real
// and linear, so two real columns, or the parts of a complex one, go through as one complex column.
// Signs are fused with the gather, the short transforms run in shared memory in radix-4 steps, and
// sampling is fused with twiddle and scale. Reads A once, in any order of storage, and needs no
// workspace. Blocks that share columns meet in atomics, so the last bits can differ between runs.

constexpr int SLOTS = 256; // rows in shared memory, of one short transform or of several
template <class R> constexpr int PAIRS = 32 / sizeof(R); // the complex columns of a block: 64 bytes

// Two radix-2 steps of decimation in time. Without twiddles they are steps of Walsh-Hadamard.
template <bool FOURIER, class R> __device__ void butterfly(Complex<R> (&x)[4]) {
  const Complex<R> a = x[0] + x[1], b = x[0] - x[1], c = x[2] + x[3], e = x[2] - x[3];
  const Complex<R> d = FOURIER ? Complex<R>{e.im, -e.re} : e;
  x[0] = a + c, x[1] = b + d, x[2] = a - c, x[3] = b - d;
}

// A Hartley transform is the cosine sum plus the sine sum, and both follow from outputs k and -k
// of the Fourier transform.
template <bool FOURIER, class R>
__device__ Complex<R> sampled(const Complex<R> *h, const i64 *picks, const R *weights) {
  const Complex<R> x = h[int(picks[0]) * PAIRS<R>];
  if (!FOURIER)
    return weights[0] * x;
  const Complex<R> y = h[int(picks[1]) * PAIRS<R>], sines = {y.im - x.im, x.re - y.re};
  return R(0.5) * (weights[0] + weights[1]) * (x + y) + R(0.5) * (weights[0] - weights[1]) * sines;
}

// Entry (i, j) of A, with j counting real columns, is A[i * down + j / 2 * across + j % 2 * apart].
// A block takes a strip of columns and every `splits`-th batch of SLOTS rows.
template <bool FOURIER, class R>
__device__ void transform(const R *A, i64 down, i64 across, i64 apart, i64 columns,
                          const i64 *sources, const R *signs, i64 groups, int length,
                          const i64 *picks, const R *weights, i64 d, const R *twiddles, i64 splits,
                          R *out) {
  constexpr int WIDTH = PAIRS<R>, STEP = 256 / WIDTH;
  const int first = threadIdx.x / WIDTH, shift = 31 - __clz(length);
  const int kept = int(smaller(d, SLOTS)); // outputs that are summed in shared memory
  Complex<R> *h = shared<Complex<R>>() + threadIdx.x % WIDTH, *sums = h + SLOTS * WIDTH;
  const Complex<R> *turns = reinterpret_cast<const Complex<R> *>(twiddles);
  const i64 strips = (columns + 2 * WIDTH - 1) / (2 * WIDTH), slots = groups * length;

  for (i64 job = blockIdx.x; job < strips * splits; job += gridDim.x) {
    const i64 pair = job / splits * WIDTH + threadIdx.x % WIDTH;
    const int parts = int(smaller(columns - 2 * pair, 2));
    const R *column = A + pair * across;
    const auto add_output = [&](i64 r, Complex<R> x) {
      if (parts > 0)
        atomic_add(out + r * columns + 2 * pair, x.re);
      if (parts > 1)
        atomic_add(out + r * columns + 2 * pair + 1, x.im);
    };
    for (int slot = first; slot < SLOTS; slot += STEP) // each thread keeps to its own sums
      sums[slot * WIDTH] = {};

    for (i64 base = job % splits * SLOTS; base < slots; base += splits * SLOTS) {
      const int filled = int(smaller(SLOTS, slots - base));
#pragma unroll 1
      for (int slot = 4 * first; slot < filled; slot += 4 * STEP) {
        Complex<R> x[4];
#pragma unroll
        for (int k = 0; k < 4; ++k) {
          const i64 row = sources[base + slot + k];
          x[k].re = row >= 0 && parts > 0 ? column[row * down] : 0;
          x[k].im = row >= 0 && parts > 1 ? column[row * down + apart] : 0;
          x[k] = signs[base + slot + k] * x[k];
        }
        butterfly<FOURIER>(x);
#pragma unroll
        for (int k = 0; k < 4; ++k)
          h[(slot + k) * WIDTH] = x[k];
      }
#pragma unroll
      for (int quarter = 4; quarter < SLOTS; quarter *= 4) {
        if (quarter >= length)
          break;
        __syncthreads(); // the step before is complete
#pragma unroll 1
        for (int quad = first; 4 * quad < filled; quad += STEP) {
          const int k = quad & (quarter - 1);
          Complex<R> x[4], *at = h + (4 * (quad - k) + k) * WIDTH;
#pragma unroll
          for (int i = 0; i < 4; ++i)
            x[i] = at[i * quarter * WIDTH];
          if (FOURIER) {
            const int turn = k * (length / (4 * quarter));
            const Complex<R> once = conjugate(turns[turn]), twice = conjugate(turns[2 * turn]);
            x[1] = twice * x[1], x[2] = once * x[2], x[3] = once * twice * x[3];
          }
          butterfly<FOURIER>(x);
#pragma unroll
          for (int i = 0; i < 4; ++i)
            at[i * quarter * WIDTH] = x[i];
        }
      }
      __syncthreads(); // the transforms are complete
      const R *batch = weights + 2 * d * (base >> shift);
#pragma unroll 2
      for (int slot = first; slot < filled; slot += STEP)
        if (const int r = slot & (length - 1); r < kept)
          sums[slot * WIDTH] =
              sums[slot * WIDTH] + sampled<FOURIER>(h + (slot - r) * WIDTH, picks + 2 * r,
                                                    batch + 2 * ((slot >> shift) * kept + r));
#pragma unroll 1
      for (i64 r = first + SLOTS; r < d; r += STEP)
        add_output(r, sampled<FOURIER>(h, picks + 2 * r, batch + 2 * r));
      __syncthreads(); // they are read
    }
#pragma unroll 1
    for (int slot = first; slot < SLOTS; slot += STEP)
      if (const int r = slot & (length - 1); r < kept)
        add_output(r, sums[slot * WIDTH]);
  }
}

// Shared memory: SLOTS * 64 bytes for the rows, and as much for the sums.
template <class R>
__global__ void __launch_bounds__(256, 4)
    pruned_hartley(const R *A, i64 down, i64 across, i64 apart, i64 columns, const i64 *sources,
                   const R *signs, i64 groups, int length, const i64 *picks, const R *weights,
                   i64 d, const R *twiddles, i64 splits, R *out) {
  transform<true>(A, down, across, apart, columns, sources, signs, groups, length, picks, weights,
                  d, twiddles, splits, out);
}

template <class R>
__global__ void __launch_bounds__(256, 4)
    pruned_hadamard(const R *A, i64 down, i64 across, i64 apart, i64 columns, const i64 *sources,
                    const R *signs, i64 groups, int length, const i64 *picks, const R *weights,
                    i64 d, const R *twiddles, i64 splits, R *out) {
  transform<false>(A, down, across, apart, columns, sources, signs, groups, length, picks, weights,
                   d, twiddles, splits, out);
}

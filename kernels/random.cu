// Tables of random numbers. Writes the output once, and reads at most a list of rows.
// Repeatable to the bit.

enum Distribution { NORMAL, SIGN, UNIFORM };

// Word w stands for the uniform number (w + 1/2) / 2^32. A float cannot tell the largest of those
// from 1, so their logarithm is taken from the distance to 1.
template <class R> __device__ R log_of_uniform(u32 word) {
  if constexpr (sizeof(R) == 8)
    return log((word + 0.5) * 0x1p-32);
  else
    return word >> 31 ? log1pf((float(~word) + 0.5f) * -0x1p-32f)
                      : logf((float(word) + 0.5f) * 0x1p-32f);
}

template <class R> __device__ Complex<R> draw_pair(int distribution, u32 first, u32 second) {
  if (distribution == SIGN)
    return {R(first >> 31 ? -1 : 1), R(second >> 31 ? -1 : 1)};
  if (distribution == UNIFORM)
    return R(0x1p-32) * Complex<R>{R(first) + R(0.5), R(second) + R(0.5)};
  // Box and Muller. The angle is reduced in integers, so that it loses no digit near an axis.
  const u32 quadrant = (second + (1u << 29)) >> 30;
  const R angle = (R(int(second - (quadrant << 30))) + R(0.5)) * R(0x1p-31);
  return R(sqrt(-2 * log_of_uniform<R>(first))) * by_quadrant(angle, int(quadrant));
}

// A thread makes four adjacent entries of a row.
template <class R>
__global__ void fill_table(R *out, i64 rows, i64 columns, u64 key, i64 start, int distribution,
                           R scale) {
  const i64 groups = (columns + 3) / 4;
  for (i64 job = thread_index(); job < rows * groups; job += thread_count()) {
    const i64 row = job / groups, group = job - row * groups, left = columns - 4 * group;
    const Words words = philox(key, start + row, u32(group));
    R *target = out + row * columns + 4 * group;
#pragma unroll
    for (int j = 0; j < 4; j += 2) {
      if (j >= left)
        break;
      const Complex<R> pair = scale * draw_pair<R>(distribution, words[j], words[j + 1]);
      target[j] = pair.re;
      if (j + 1 < left)
        target[j + 1] = pair.im;
    }
  }
}

// The first two words of a row as one number in [0, 1), with 53 random bits.
__device__ inline double fine_uniform(u64 key, i64 row) {
  const Words words = philox(key, row, 0);
  const double u = (words.a + 0.5) * 0x1p-32 + ((words.b + 0.5) * 0x1p-32 - 0.5) * 0x1p-32;
  return u < 1 ? u : 1 - 0x1p-53;
}

// Each run of `strata` numbers has one in each of so many equal parts of [0, 1).
template <class R> __global__ void fill_uniform(R *out, i64 count, u64 key, i64 start, i64 strata) {
  for (i64 at = thread_index(); at < count; at += thread_count())
    out[at] = R((at % strata + fine_uniform(key, start + at)) / strata);
}

// Random bits above each index: sorting them permutes the indices, with no ties to break.
template <class I> __global__ void fill_keys(I *out, i64 count, u64 key, int bits) {
  for (i64 at = thread_index(); at < count; at += thread_count())
    out[at] = I(i64(fine_uniform(key, at) * double(i64(1) << (62 - bits))) << bits | at);
}

// The raw words of any rows.
template <class I>
__global__ void draw_words(const I *rows, i64 count, i64 columns, u64 key, i64 *out) {
  for (i64 at = thread_index(); at < count * columns; at += thread_count())
    out[at] = philox(key, rows[at / columns], u32(at % columns / 4))[at % columns % 4];
}

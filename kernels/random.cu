// Tables of random numbers. Writes the output once, and reads at most a list of rows.
// Repeatable to the bit.

enum Distribution { NORMAL, SIGN, UNIFORM };

// In double for either output type: a float cannot tell the largest uniforms from 1.
__device__ inline void draw_pair(int distribution, u32 first, u32 second, double &x, double &y) {
  x = (first + 0.5) * 0x1p-32;
  y = (second + 0.5) * 0x1p-32;
  if (distribution == NORMAL) {
    const double radius = sqrt(-2 * log(x));
    sincospi(2 * y, &y, &x);
    x *= radius;
    y *= radius;
  } else if (distribution == SIGN) {
    x = x < 0.5 ? 1 : -1;
    y = y < 0.5 ? 1 : -1;
  }
}

// A thread makes four adjacent entries of a row.
template <class R>
__global__ void fill_table(R *out, i64 rows, i64 columns, u64 key, i64 start, int distribution,
                           double scale) {
  const i64 groups = (columns + 3) / 4;
  for (i64 job = thread_index(); job < rows * groups; job += thread_count()) {
    const i64 row = job / groups, group = job - row * groups, left = columns - 4 * group;
    const Words words = philox(key, start + row, u32(group));
    R *target = out + row * columns + 4 * group;
#pragma unroll
    for (int j = 0; j < 4; j += 2) {
      if (j >= left)
        break;
      double x, y;
      draw_pair(distribution, words[j], words[j + 1], x, y);
      target[j] = R(scale * x);
      if (j + 1 < left)
        target[j + 1] = R(scale * y);
    }
  }
}

// The raw words of any rows.
template <class I>
__global__ void draw_words(const I *rows, i64 count, i64 columns, u64 key, i64 *out) {
  for (i64 at = thread_index(); at < count * columns; at += thread_count())
    out[at] = philox(key, rows[at / columns], u32(at % columns / 4))[at % columns % 4];
}

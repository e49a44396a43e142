// The tables of a pruned transform, for the groups from `first` on. It is the twin of
// `plan_transform` in backends/cpu/transforms.py. `rows` and `outputs` are sorted keys, whose bits
// under `mask` are a permutation. Repeatable to the bit.

// The cosine and sine of 2 pi turns / size, reduced to an octant in integers so that a float will
// do.
template <class R> __device__ Complex<R> on_circle(i64 turns, i64 size) {
  const i64 quadrant = (8 * turns + size) / (2 * size);
  return by_quadrant(R(4 * turns - quadrant * size) / R(2 * size), int(quadrant));
}

template <class R>
__global__ void plan_transform(int hartley, const i64 *rows, const i64 *outputs, i64 mask,
                               u64 sign_key, i64 n, i64 d, int length, i64 groups, i64 first,
                               i64 count, R scale, i64 *sources, R *signs, i64 *picks, R *weights,
                               R *twiddles) {
  const int shift = 31 - __clz(length);
  for (i64 at = thread_index(); at < count * (length > d ? length : d); at += thread_count()) {
    if (at < count * length) {
      const u32 slot = u32(at & (length - 1));
      const i64 place = hartley ? __brev(slot) >> (32 - shift) : slot;
      const i64 position = place * groups + first + (at >> shift), row = rows[position] & mask;
      sources[at] = row < n ? row : -1;
      signs[at] = philox(sign_key, position, 0).a >> 31 ? -1 : 1;
    }
    if (at < count * d) {
      const i64 group = first + at / d, output = outputs[at % d] & mask, size = groups * length;
      const Complex<R> weight = hartley ? on_circle<R>(group * output % size, size)
                                        : Complex<R>{R(__popcll(group & output) & 1 ? -1 : 1), 0};
      weights[2 * at] = scale * weight.re, weights[2 * at + 1] = scale * weight.im;
      if (at < d) {
        picks[2 * at] = hartley ? output & (length - 1) : output / groups;
        picks[2 * at + 1] = hartley ? -output & (length - 1) : output / groups;
      }
    }
    if (at < length / 2) {
      const Complex<R> turn = on_circle<R>(at, length);
      twiddles[2 * at] = turn.re, twiddles[2 * at + 1] = turn.im;
    }
  }
}

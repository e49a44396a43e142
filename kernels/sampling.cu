// Draws indices in proportion to the weights sqrt(a b), by inverting their running sum. Each chunk
// has a running sum of its own, and the host adds up the chunks. Repeatable to the bit.

constexpr int RUN = 8, CHUNK = 256 * RUN; // weights for a thread, and for a block

// `totals` gets each chunk's sum of the weights, of a and of b. Shared memory: the room of a
// reduction, and a double for each thread.
template <class R>
__global__ void running_sums(const R *a, const R *b, i64 count, R *sums, R *totals) {
  R *runs = shared<R>(ROOM_BYTES);
  for (i64 chunk = blockIdx.x; chunk * CHUNK < count; chunk += gridDim.x) {
    const i64 first = chunk * CHUNK + threadIdx.x * RUN, last = smaller(first + RUN, count);
    R run = 0, of_a = 0, of_b = 0, before = 0;
    for (i64 at = first; at < last; ++at) {
      sums[at] = run += sqrt(a[at]) * sqrt(b[at]);
      of_a += a[at], of_b += b[at];
    }
    runs[threadIdx.x] = run;
    of_a = block_sum(of_a, shared<R>());
    for (u32 other = 0; other < threadIdx.x; ++other) // in order, so that the sums never decrease
      before += runs[other];
    of_b = block_sum(of_b, shared<R>());
    for (i64 at = first; at < last; ++at)
      sums[at] += before;
    if (threadIdx.x == blockDim.x - 1)
      totals[3 * chunk] = before + run, totals[3 * chunk + 1] = of_a, totals[3 * chunk + 2] = of_b;
  }
}

// The first index whose running sum exceeds each quantile of the total, and 1 / sqrt(factor p) for
// its probability p. `offsets` holds the sum before each chunk.
template <class R>
__global__ void invert_sums(const R *a, const R *b, const R *sums, const R *offsets, i64 count,
                            R total, const R *quantiles, i64 draws, R factor, i64 *indices,
                            R *weights) {
  for (i64 at = thread_index(); at < draws; at += thread_count()) {
    const R wanted = quantiles[at] * total;
    i64 low = 0, high = count - 1;
    while (low < high) {
      const i64 middle = (low + high) / 2;
      if (offsets[middle / CHUNK] + sums[middle] > wanted)
        high = middle;
      else
        low = middle + 1;
    }
    const R weight = sqrt(a[low]) * sqrt(b[low]);
    indices[at] = low, weights[at] = weight > 0 ? 1 / sqrt(factor * (weight / total)) : 0;
  }
}

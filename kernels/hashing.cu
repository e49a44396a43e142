// CountSketch and sparse sign: out += S A, with S hashed on the fly and out a zeroed d x columns
// matrix in C order. Each reads A once, coalesced, and makes nnz atomic additions an entry. No
// thread uses their results, so none waits for them. The order of the additions, and so the last
// bits, can differ between runs.

constexpr int STAGE_ROWS = 64; // of an F-ordered tile in shared memory, which is 128 bytes wide

// stripe * d / nnz, without a 64-bit division.
__device__ inline u32 edge(u32 stripe, u32 d, u32 nnz) {
  return stripe * (d / nnz) + stripe * (d % nnz) / nnz;
}

// Calls use(stripe, code) for each entry of one column of S. A code is twice the bucket, plus one
// if the entry is negative.
template <class Use> __device__ void for_codes(u64 key, i64 row, i64 d, int nnz, Use use) {
  for (int group = 0; 4 * group < nnz; ++group) {
    const Words words = philox(key, row, group);
#pragma unroll 1
    for (int t = 4 * group; t < nnz && t < 4 * group + 4; ++t) {
      const u32 low = nnz == 1 ? 0 : edge(t, u32(d), nnz), word = words[t & 3];
      const u32 high = nnz == 1 ? u32(d) : edge(t + 1, u32(d), nnz);
      use(t, 2 * (low + u32(u64(word >> 1) * (high - low) >> 31)) + (word & 1));
    }
  }
}

// target += weight * source, shared by a team. A lane reads BATCH entries before it adds the first,
// so that their loads overlap.
template <int BATCH, class T>
__device__ void add_row(const T *source, int step, Real<T> weight, int lane, int team, int width,
                        T *target) {
#pragma unroll 1
  for (int j = lane; j < width; j += BATCH * team) {
    T values[BATCH];
#pragma unroll
    for (int k = 0; k < BATCH; ++k)
      values[k] = j + k * team < width ? source[(j + k * team) * step] : T{};
#pragma unroll
    for (int k = 0; k < BATCH; ++k)
      if (j + k * team < width)
        atomic_add(target + j + k * team, weight * values[k]);
  }
}

// A block takes a band of columns and every `splits`-th tile of its rows, and hashes each row of a
// tile once. Where there are few buckets, it keeps PRIVATE sums and adds them to `out` at the end.
// That has to be known when compiling: an atomic addition to memory of unknown kind waits.
// Shared memory: the staged tile of F-ordered input, the private sums, then tile_rows * nnz codes.
template <bool PRIVATE, class T>
__device__ void hash_dense(const T *A, i64 rows, i64 columns, int row_major, u64 key, i64 start,
                           i64 d, int nnz, Real<T> size, int tile_rows, int band, int team,
                           i64 splits, T *out) {
  constexpr int PITCH = STAGE_ROWS + 1; // so that a row of the tile lies in different banks
  const int staged_bytes = row_major ? 0 : PITCH * 128;
  T *staged = shared<T>(), *sums = shared<T>(staged_bytes);
  u32 *codes = shared<u32>(staged_bytes + (PRIVATE ? d * band * sizeof(T) : 0));
  const int lane = threadIdx.x % team, first = threadIdx.x / team, teams = blockDim.x / team;
  const i64 bands = (columns + band - 1) / band;

  for (i64 job = blockIdx.x; job < bands * splits; job += gridDim.x) {
    const i64 left = job % bands * band;
    const int width = int(smaller(band, columns - left));
    if (PRIVATE)
      for (int at = threadIdx.x; at < d * width; at += blockDim.x)
        sums[at] = T{};
    for (i64 top = job / bands * tile_rows; top < rows; top += splits * tile_rows) {
      const int height = int(smaller(tile_rows, rows - top));
      for (int i = threadIdx.x; i < height; i += blockDim.x)
        for_codes(key, start + top + i, d, nnz,
                  [&](int t, u32 code) { codes[i * nnz + t] = code; });
      if (!row_major)
        for (int at = threadIdx.x; at < width * STAGE_ROWS; at += blockDim.x)
          if (const int i = at % STAGE_ROWS, j = at / STAGE_ROWS; i < height)
            staged[j * PITCH + i] = A[(left + j) * rows + top + i];
      __syncthreads(); // the codes and the tile are written
      for (int i = first; i < height; i += teams)
#pragma unroll 1
        for (int t = 0; t < nnz; ++t) {
          const u32 code = codes[i * nnz + t];
          const Real<T> weight = code & 1 ? -size : size;
          T *target = PRIVATE ? sums + (code >> 1) * width : out + (code >> 1) * columns + left;
          if (row_major)
            add_row<4>(A + (top + i) * columns + left, 1, weight, lane, team, width, target);
          else
            add_row<1>(staged + i, PITCH, weight, lane, team, width, target);
        }
      __syncthreads(); // they are read
    }
    if (PRIVATE) // each thread adds, and next clears, the same sums
      for (int at = threadIdx.x; at < d * width; at += blockDim.x)
        atomic_add(out + at / width * columns + left + at % width, sums[at]);
  }
}

template <class T>
__global__ void __launch_bounds__(256, 4)
    hash_to_global(const T *A, i64 rows, i64 columns, int row_major, u64 key, i64 start, i64 d,
                   int nnz, Real<T> size, int tile_rows, int band, int team, i64 splits, T *out) {
  hash_dense<false>(A, rows, columns, row_major, key, start, d, nnz, size, tile_rows, band, team,
                    splits, out);
}

template <class T>
__global__ void __launch_bounds__(256, 4)
    hash_to_shared(const T *A, i64 rows, i64 columns, int row_major, u64 key, i64 start, i64 d,
                   int nnz, Real<T> size, int tile_rows, int band, int team, i64 splits, T *out) {
  hash_dense<true>(A, rows, columns, row_major, key, start, d, nnz, size, tile_rows, band, team,
                   splits, out);
}

// A team of lanes takes a chunk of a CSR matrix: one search for the chunk, and one hash for each
// row.
template <class T, class I>
__global__ void hash_csr(const I *indptr, const I *indices, const T *data, i64 count, i64 entries,
                         i64 length, int team, i64 columns, u64 key, i64 start, i64 d, int nnz,
                         Real<T> size, T *out) {
  const int lane = threadIdx.x % team;
  for (i64 chunk = thread_index() / team; chunk * length < entries; chunk += thread_count() / team)
    for_rows_of_chunk(indptr, count, entries, chunk, length,
                      [&](i64 row, i64 first, i64 last, bool) {
                        for_codes(key, start + row, d, nnz, [&](int, u32 code) {
                          T *target = out + (code >> 1) * columns;
                          for (i64 p = first + lane; p < last; p += team)
                            atomic_add(target + indices[p], (code & 1 ? -size : size) * data[p]);
                        });
                      });
}

// The codes of every row, for a CSC matrix to look up. They go as signed integers.
template <class I>
__global__ void fill_codes(i64 rows, u64 key, i64 start, i64 d, int nnz, I *codes) {
  for (i64 row = thread_index(); row < rows; row += thread_count())
    for_codes(key, start + row, d, nnz, [&](int t, u32 code) { codes[row * nnz + t] = I(code); });
}

// The same for a CSC matrix. One with fewer entries than rows is not `tabulated`.
template <class T, class I>
__global__ void hash_csc(const I *indptr, const I *indices, const T *data, i64 count, i64 entries,
                         i64 length, int team, int tabulated, const int *codes, u64 key, i64 start,
                         i64 d, int nnz, Real<T> size, T *out) {
  const int lane = threadIdx.x % team;
  for (i64 chunk = thread_index() / team; chunk * length < entries; chunk += thread_count() / team)
    for_rows_of_chunk(
        indptr, count, entries, chunk, length, [&](i64 column, i64 first, i64 last, bool) {
          for (i64 p = first + lane; p < last; p += team) {
            const i64 row = indices[p];
            const auto add = [&, value = data[p]](int, u32 code) {
              atomic_add(out + (code >> 1) * count + column, (code & 1 ? -size : size) * value);
            };
            if (tabulated)
              for (int t = 0; t < nnz; ++t)
                add(t, u32(codes[row * nnz + t]));
            else
              for_codes(key, start + row, d, nnz, add);
          }
        });
}

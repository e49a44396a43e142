// CountSketch and sparse sign: out += S A, with S hashed on the fly and out a zeroed d x columns
// matrix in C order. Each reads A once, coalesced, and makes nnz atomic additions an entry. When
// `private_sums` is set these go to shared memory, and a block adds its sums to `out` once.
// The order of the additions, and so the last bits, can differ between runs.

// stripe * d / nnz, without a 64-bit division.
__device__ inline u32 edge(u32 stripe, u32 d, u32 nnz) {
  return stripe * (d / nnz) + stripe * (d % nnz) / nnz;
}

// Twice the bucket, plus one if the entry is negative.
__device__ inline u32 signed_bucket(u32 word, int stripe, i64 d, int nnz) {
  const u32 low = edge(stripe, u32(d), nnz), high = edge(stripe + 1, u32(d), nnz);
  return 2 * (low + u32(u64(word >> 1) * (high - low) >> 31)) + (word & 1);
}

template <class T> __device__ void add_signed(T *sums, i64 width, u32 code, i64 column, T value) {
  atomic_add(sums + i64(code >> 1) * width + column, Real<T>(code & 1 ? -1 : 1) * value);
}

template <class T> __device__ void clear(T *sums, i64 count) {
  for (i64 at = threadIdx.x; at < count; at += blockDim.x)
    sums[at] = T{};
  __syncthreads();
}

template <class T> __device__ void flush(const T *sums, int d, int width, T *out, i64 columns) {
  __syncthreads();
  for (int at = threadIdx.x; at < d * width; at += blockDim.x)
    atomic_add(out + at / width * columns + at % width, sums[at]);
}

// A block owns a band of columns and walks down it in tiles, hashing each row of a tile once.
// Shared memory: the private sums, if any, then tile_rows * nnz codes.
template <class T>
__global__ void hash_dense(const T *A, i64 rows, i64 columns, int row_major, u64 key, i64 start,
                           i64 d, int nnz, int tile_rows, int band, int private_sums, T *out) {
  const i64 left = i64(blockIdx.x) * band;
  const int width = int(smaller(band, columns - left)), groups = (nnz + 3) / 4;
  const Real<T> size = Real<T>(1 / sqrt(double(nnz)));
  T *sums = private_sums ? shared<T>() : out + left;
  u32 *codes = shared<u32>(private_sums ? d * band * sizeof(T) : 0);
  if (private_sums)
    clear(sums, d * width);

  for (i64 top = i64(blockIdx.y) * tile_rows; top < rows; top += i64(gridDim.y) * tile_rows) {
    const int height = int(smaller(tile_rows, rows - top));
    for (int job = threadIdx.x; job < height * groups; job += blockDim.x) {
      const int i = job % height, group = job / height;
      const Words words = philox(key, start + top + i, group);
#pragma unroll 1
      for (int t = 4 * group; t < nnz && t < 4 * group + 4; ++t)
        codes[t * tile_rows + i] = signed_bucket(words[t & 3], t, d, nnz);
    }
    __syncthreads(); // the codes are written
    for (int at = threadIdx.x; at < height * width; at += blockDim.x) {
      const int i = row_major ? at / width : at % height, j = row_major ? at % width : at / height;
      const T value =
          size * A[row_major ? (top + i) * columns + left + j : (left + j) * rows + top + i];
#pragma unroll 1
      for (int t = 0; t < nnz; ++t)
        add_signed(sums, private_sums ? width : columns, codes[t * tile_rows + i], j, value);
    }
    __syncthreads(); // the codes are read
  }
  if (private_sums)
    flush(sums, int(d), width, out + left, columns);
}

// A thread takes one stored entry of a CSR or CSC matrix, and finds its place in `indptr`.
template <class T, class I>
__global__ void hash_sparse(const I *indptr, const I *indices, const T *data, i64 count,
                            i64 entries, int is_csr, i64 columns, u64 key, i64 start, i64 d,
                            int nnz, int private_sums, T *out) {
  const Real<T> size = Real<T>(1 / sqrt(double(nnz)));
  T *sums = private_sums ? shared<T>() : out;
  if (private_sums)
    clear(sums, d * columns);
  for (i64 p = thread_index(); p < entries; p += thread_count()) {
    const i64 major = owner(indptr, count, p), minor = indices[p];
    const T value = size * data[p];
    for (int group = 0; 4 * group < nnz; ++group) {
      const Words words = philox(key, start + (is_csr ? major : minor), group);
#pragma unroll 1
      for (int t = 4 * group; t < nnz && t < 4 * group + 4; ++t)
        add_signed(sums, columns, signed_bucket(words[t & 3], t, d, nnz), is_csr ? minor : major,
                   value);
    }
  }
  if (private_sums)
    flush(sums, int(d), int(columns), out, columns);
}

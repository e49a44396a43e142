// Pasted in front of every family: CuPy's disk cache would miss a change to an included file.
// NVRTC has no standard headers, so the few types that we need are defined here.
//
// Template parameters name their range: T is any of the four element types, R is float or double,
// and I is int or long long.

using i64 = long long;
using u64 = unsigned long long;
using u32 = unsigned int;

template <class R> struct alignas(2 * sizeof(R)) Complex {
  R re, im;
};

template <class T> struct RealOf {
  using type = T;
};
template <class R> struct RealOf<Complex<R>> {
  using type = R;
};
template <class T> using Real = typename RealOf<T>::type;

template <class R> __device__ Complex<R> operator+(Complex<R> a, Complex<R> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class R> __device__ Complex<R> operator-(Complex<R> a, Complex<R> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class R> __device__ Complex<R> operator*(R a, Complex<R> b) {
  return {a * b.re, a * b.im};
}

// |scale * x|^2, scaled before it is squared.
template <class R> __device__ double scaled_square(R x, double scale) {
  const double scaled = scale * x;
  return scaled * scaled;
}
template <class R> __device__ double scaled_square(Complex<R> x, double scale) {
  return scaled_square(x.re, scale) + scaled_square(x.im, scale);
}

template <class R> __device__ void atomic_add(R *target, R x) { atomicAdd(target, x); }
template <class R> __device__ void atomic_add(Complex<R> *target, Complex<R> x) {
  atomic_add(&target->re, x.re);
  atomic_add(&target->im, x.im);
}

// The sum over a team of adjacent lanes, in each of them. The whole warp must call it.
template <class R> __device__ R team_sum(R x, int team) {
  for (int distance = team / 2; distance > 0; distance /= 2)
    x += __shfl_xor_sync(0xffffffffu, x, distance);
  return x;
}
template <class R> __device__ Complex<R> team_sum(Complex<R> x, int team) {
  return {team_sum(x.re, team), team_sum(x.im, team)};
}

// One untyped buffer, since a program may not declare it with two types.
extern __shared__ __align__(16) unsigned char shared_bytes[];
template <class T> __device__ T *shared(i64 byte_offset = 0) {
  return reinterpret_cast<T *>(shared_bytes + byte_offset);
}

__device__ inline i64 smaller(i64 a, i64 b) { return a < b ? a : b; }
__device__ inline i64 thread_index() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline i64 thread_count() { return i64(gridDim.x) * blockDim.x; }

// The row of a CSR matrix, or the column of a CSC one, that holds a stored entry.
template <class I> __device__ i64 owner(const I *indptr, i64 count, i64 entry) {
  i64 low = 0, high = count;
  while (high - low > 1) {
    const i64 middle = (low + high) / 2;
    if (indptr[middle] <= entry)
      low = middle;
    else
      high = middle;
  }
  return low;
}

// Philox4x32-10: words 4 * group to 4 * group + 3 of one row of the key's table.
struct Words {
  u32 a, b, c, d;
  __device__ u32 operator[](int i) const { return i < 2 ? (i == 0 ? a : b) : (i == 2 ? c : d); }
};

__device__ inline Words philox(u64 key, i64 row, u32 group) {
  Words x = {u32(row), u32(u64(row) >> 32), group, 0};
  u32 low = u32(key), high = u32(key >> 32);
#pragma unroll
  for (int round = 0; round < 10; ++round) {
    const u64 p = 0xD2511F53ull * x.a, q = 0xCD9E8D57ull * x.c;
    x = {u32(q >> 32) ^ x.b ^ low, u32(q), u32(p >> 32) ^ x.d ^ high, u32(p)};
    low += 0x9E3779B9u;
    high += 0xBB67AE85u;
  }
  return x;
}

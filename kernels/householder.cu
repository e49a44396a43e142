// Turns what cuSOLVER's QR leaves into a block reflector I - V T V^H. Repeatable to the bit.

// Moves R out of the top of the F-ordered V, which gets ones and zeros there. R is C-ordered.
template <class T> __global__ void unpack_reflectors(T *V, i64 rows, i64 width, T *R) {
  for (i64 at = thread_index(); at < width * width; at += thread_count()) {
    const i64 i = at / width, j = at - i * width;
    R[at] = i <= j ? V[j * rows + i] : T{};
    if (i <= j)
      V[j * rows + i] = convert<T>(Real<T>(i == j));
  }
}

// The F-ordered upper triangular T, from S = V^H V in C order. Each row has a recurrence of its
// own.
template <class T>
__global__ void couple_reflectors(const Wide<T> *S, const T *tau, i64 width, T *out) {
  for (i64 i = thread_index(); i < width; i += thread_count())
    for (i64 j = 0; j < width; ++j) {
      T total = convert<T>(Real<T>(i == j));
      for (i64 k = i; k < j; ++k)
        total = total - out[k * width + i] * convert<T>(S[k * width + j]);
      out[j * width + i] = tau[j] * total;
    }
}

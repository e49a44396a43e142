// The eigenpairs of a stack of small Hermitian matrices by the cyclic Jacobi method, a block for
// each. Unlike a tridiagonal method, it finds the small eigenvalues of a graded semidefinite matrix
// to high relative accuracy (Demmel and Veselic). Repeatable to the bit.

constexpr int MAX_SWEEPS = 40; // convergence is quadratic, and takes about ten

// Acts on columns p and q as [[c, s], [-conj(s), c]], and moves `change` from H[p][p] to H[q][q].
// It holds 1 - c, so that small rotations round less than their own size (Rutishauser).
template <class D> struct Rotation {
  D s;
  double one_less_c, change;
  int p, q; // q is -1 for the index that has no partner, where the order is odd

  __device__ void turn(D &x, D &y) const { turn_by(s, x, y); }
  __device__ void turn_rows(D &x, D &y) const { turn_by(conjugate(s), x, y); }
  __device__ void turn_by(D sine, D &x, D &y) const {
    const D first = x - (one_less_c * x + conjugate(sine) * y);
    y = y + (sine * x - one_less_c * y), x = first;
  }
};

// In the rounds of a round-robin tournament every two indices meet once, in disjoint pairs.
template <class D> __device__ Rotation<D> rotation(const D *H, int n, int round, int pair) {
  const int seats = (n + 1) / 2 * 2 - 1;
  const int p = (round + pair) % seats, q = pair ? (round + seats - pair) % seats : seats;
  Rotation<D> J = {D{}, 0, 0, p, q < n ? q : -1};
  if (J.q < 0)
    return J;
  const D h = H[i64(p) * n + q];
  const double a = part(H[i64(p) * n + p], 0), b = part(H[i64(q) * n + q], 0), size = sqrt(abs2(h));
  if (size > 0x1p-53 * sqrt(fabs(a)) * sqrt(fabs(b))) {
    const double tau = (b - a) / (2 * size);
    const double t = (tau < 0 ? -1 : 1) / (fabs(tau) + sqrt(1 + tau * tau));
    const double c = 1 / sqrt(1 + t * t);
    J.s = (t * c / size) * h, J.one_less_c = t * c * t * c / (1 + c), J.change = t * size;
  }
  return J;
}

// H <- J^H H J on the four entries where the rows of one pair meet the columns of another.
template <class D> __device__ void turn_block(D *H, int n, Rotation<D> down, Rotation<D> across) {
  D *upper = H + i64(down.p) * n, *lower = down.q < 0 ? nullptr : H + i64(down.q) * n;
  const int p = across.p, q = across.q;
  if (down.p == p) { // from the formulas, which lose nothing to cancellation
    if (lower) {
      upper[p] = convert<D>(part(upper[p], 0) - down.change);
      lower[q] = convert<D>(part(lower[q], 0) + down.change);
      upper[q] = lower[p] = D{};
    }
    return;
  }
  D a = upper[p], b = q < 0 ? D{} : upper[q];
  D c = lower ? lower[p] : D{}, d = lower && q >= 0 ? lower[q] : D{};
  across.turn(a, b), across.turn(c, d), down.turn_rows(a, c), down.turn_rows(b, d);
  upper[p] = a;
  if (q >= 0)
    upper[q] = b;
  if (lower)
    lower[p] = c;
  if (lower && q >= 0)
    lower[q] = d;
}

// Values descend, and vectors are the columns of C-ordered matrices. Shared memory: the room of a
// reduction, 48 bytes for each pair, and two matrices unless `workspace` holds two for each block.
template <class D>
__global__ void jacobi_eigh(const D *A, i64 member_step, i64 row_step, i64 step, i64 members, int n,
                            int in_shared, D *workspace, double *values, D *vectors) {
  const int pairs = (n + 1) / 2;
  const i64 size = i64(n) * n;
  Rotation<D> *turns = shared<Rotation<D>>(ROOM_BYTES);
  D *H = in_shared ? shared<D>(ROOM_BYTES + 48 * pairs) : workspace + blockIdx.x * 2 * size;
  D *W = H + size;
  for (i64 member = blockIdx.x; member < members; member += gridDim.x) {
    const D *given = A + member * member_step;
    for (i64 at = threadIdx.x; at < size; at += blockDim.x) {
      const i64 i = at / n, j = at % n;
      H[at] = 0.5 * (given[i * row_step + j * step] + conjugate(given[j * row_step + i * step]));
      W[at] = convert<D>(double(i == j));
    }
    __syncthreads(); // the matrices are loaded
    for (int sweep = 0, turned = 1; turned && sweep < MAX_SWEEPS; ++sweep) {
      turned = 0;
      for (int round = 0; round < 2 * pairs - 1; ++round) {
        for (int pair = threadIdx.x; pair < pairs; pair += blockDim.x) {
          turns[pair] = rotation(H, n, round, pair);
          turned |= turns[pair].change != 0;
        }
        __syncthreads(); // the rotations are chosen
        for (int job = threadIdx.x; job < (pairs + n) * pairs; job += blockDim.x) {
          const int line = job / pairs;
          const Rotation<D> across = turns[job % pairs];
          if (line < pairs)
            turn_block(H, n, turns[line], across);
          else if (across.q >= 0)
            across.turn(W[i64(line - pairs) * n + across.p], W[i64(line - pairs) * n + across.q]);
        }
        __syncthreads(); // they are applied
      }
      turned = block_max(turned, shared<int>());
    }
    for (int j = threadIdx.x; j < n; j += blockDim.x) {
      const double value = part(H[i64(j) * n + j], 0);
      int place = 0;
      for (int i = 0; i < n; ++i) {
        const double other = part(H[i64(i) * n + i], 0);
        place += other > value || (i < j && !(other < value));
      }
      values[member * n + place] = value;
      for (int i = 0; i < n; ++i)
        vectors[member * size + i64(i) * n + place] = W[i64(i) * n + j];
    }
    __syncthreads(); // the matrices are free for the next member
  }
}

// Counts the triangles of an acyclic orientation of a graph, in CSR form with sorted rows. A thread
// takes an edge and merges the rows of its two ends. The count is a whole number, so it is exact.

template <class I>
__global__ void count_triangles(const I *indptr, const I *indices, i64 vertices, i64 edges,
                                double *total) {
  i64 found = 0;
  for (i64 edge = thread_index(); edge < edges; edge += thread_count()) {
    const i64 from = owner(indptr, vertices, edge), to = indices[edge];
    const i64 a_end = indptr[from + 1], b_end = indptr[to + 1];
    for (i64 a = indptr[from], b = indptr[to]; a < a_end && b < b_end;) {
      const I x = indices[a], y = indices[b];
      found += x == y, a += x <= y, b += y <= x;
    }
  }
  found = team_sum(found, 32);
  if (threadIdx.x % 32 == 0)
    atomic_add(total, double(found));
}

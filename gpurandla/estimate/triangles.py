"""Triangle counts of graphs."""

import dataclasses
from typing import Any

from gpurandla.backends.keys import Rng, as_key
from gpurandla.estimate.trace import ProbeKind, TraceMethod, estimate_trace
from gpurandla.operators import as_operator, public, scheduled
from gpurandla.operators.composite import Product
from gpurandla.operators.graphs import simple_graph
from gpurandla.results.estimates import Estimate


@public
@scheduled
def count_triangles(
    G: Any,
    n_matvecs: int | None = None,
    *,
    rtol: float | None = None,
    method: TraceMethod | None = None,
    probes: ProbeKind = "sign",
    rng: Rng = None,
) -> Estimate:
    """Estimate the number of triangles in a graph, as tr(B^3) / 6.

    G is an adjacency matrix, taken as a simple undirected graph B: weights, directions, loops and
    repeated edges are ignored. The other arguments and the result are those of `trace`. A product
    with B^3 is three sparse products; no power of B is formed.

    Examples
    --------
    >>> float(gr.count_triangles(np.ones((5, 5))))
    10.0
    """
    B, key = simple_graph(as_operator(G, "G")), as_key(rng, "count_triangles")
    walks = estimate_trace(Product(B, Product(B, B)), n_matvecs, rtol, method, probes, key)
    return dataclasses.replace(walks, value=walks.value / 6, stderr=walks.stderr / 6)

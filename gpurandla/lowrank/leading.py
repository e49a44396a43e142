"""The leading singular triplets of a matrix or stack, by the route that the plan chooses."""

from gpurandla.backends.arrays import adjoint
from gpurandla.backends.keys import Key
from gpurandla.linalg.orthonormalize import orthonormalize
from gpurandla.linalg.spectral import tall_svd
from gpurandla.lowrank.direct import exact_svd, gram_svd
from gpurandla.lowrank.extreme import largest_triplet
from gpurandla.lowrank.factors import Factors
from gpurandla.operators import Operator, tall
from gpurandla.search.find import find_subspace
from gpurandla.search.goal import Goal
from gpurandla.search.plan import Plan, follow, make_plan
from gpurandla.tracing import phase


def leading_svd(A: Operator, goal: Goal, key: Key, plan: Plan | None = None) -> Factors:
    """Every route wants no more columns than rows, so a wide matrix is transposed."""
    A.blocks.reserve((goal.rank or 1) * sum(A.shape) * A.dtype.itemsize)
    is_wide = A.shape[0] < A.shape[1]
    B = A.T if is_wide else A
    plan = plan or make_plan(B, goal, "svd")
    return follow(plan, lambda plan: svd_by_route(B, goal, plan, key)).with_signs(is_wide)


def svd_by_route(A: Operator, goal: Goal, plan: Plan, key: Key) -> Factors | None:
    if plan.route == "lanczos":
        return largest_triplet(A, goal, key)
    if plan.route == "gram":
        return gram_svd(A, goal, key)
    if plan.route == "exact" and not A.batch:
        return exact_svd(A, goal)
    if not (found := find_subspace(A, goal, plan, key)):
        return None
    space, rank, X = found.space, found.rank, None
    A.blocks.reserve(rank * sum(A.shape) * A.dtype.itemsize)
    with phase("factor"):
        V, Y = space.vectors(rank), space.images(rank)
        # If T was made from these very columns and is solved in full, they are orthogonal.
        if plan.keeps_images and space.resolves(rank):
            U, s = orthonormalize(Y), space.s[..., :rank]
        else:
            U, s, X = tall_svd(Y)
        Vh = adjoint(V if X is None else tall.times(V, X))
    with phase("error"):
        error = found.error(space.probes.distance(U, s, Vh), s)
    residuals = found.residuals(X)
    return Factors(U, s / space.scale, Vh, residuals, error, found.route, found.value_error)

"""The leading eigenpairs of a Hermitian matrix, by the route that the plan chooses."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import adjoint, cast, double, finite_scale, moved, norm, real_dtype
from gpurandla.backends.keys import Key
from gpurandla.backends.small import where_cheapest
from gpurandla.linalg.hermitian import require_hermitian, require_semidefinite, wanted_first
from gpurandla.linalg.spectral import fix_column_signs
from gpurandla.lowrank.extreme import extreme_eigenpair
from gpurandla.operators import Operator
from gpurandla.operators.composite import Conjugated
from gpurandla.operators.matrix_free import MatrixFree
from gpurandla.results.lowrank import EighResult, Route
from gpurandla.search.find import Found, find_subspace
from gpurandla.search.goal import Goal, Values, judged_residuals
from gpurandla.search.plan import Plan, follow, make_plan
from gpurandla.search.stopping import relative_residuals
from gpurandla.search.tolerance import reachable_tol, smallest_rank


class Pairs(NamedTuple):
    values: Values
    vectors: Array
    residuals: Values
    error: float = 0.0
    route: Route = "exact"
    value_error: Values | float = 0.0


def leading_eigenpairs(
    A: Operator, goal: Goal, key: Key, extract: Callable[[Found], Pairs], semidefinite: bool = False
) -> EighResult:
    """`extract` takes the pairs of scale * A from a space that has converged."""
    checks.square(A.name, A.shape)
    goal, real = goal.checked(A.shape), real_dtype(A.dtype)

    def run(plan: Plan) -> Pairs | None:
        if plan.route == "exact":
            return _exact_pairs(A, goal, semidefinite)
        if plan.route == "lanczos":
            value, v, residual, value_error, error = extreme_eigenpair(A, goal, key)
            return Pairs(np.array([value]), v, np.array([residual]), error, "lanczos", value_error)
        # Its own product stands in for an adjoint that the user's operator may not offer.
        B = Conjugated(A) if isinstance(A, MatrixFree) else A
        if not (found := find_subspace(B, goal, plan, key, hermitian=True)):
            return None
        (values, V, residuals, *_), space = extract(found), found.space
        error = float(found.error(space.probes.distance(V, values, adjoint(V)), values))
        return Pairs(values / space.scale, V, residuals, error, found.route, found.value_error)

    is_extreme = goal.rank == 1 and not semidefinite
    pairs = follow(make_plan(A, goal, "extreme" if is_extreme else "hermitian"), run)
    if A.noise:
        floor = A.noise * abs(pairs.values).max() / np.maximum(abs(pairs.values), 1e-300)
        pairs = pairs._replace(
            error=math.hypot(pairs.error, A.noise), residuals=np.fmax(pairs.residuals, floor)
        )
    worst = judged_residuals(pairs.residuals, abs(pairs.values), A.dtype).max()
    return EighResult(
        eigenvalues=moved(pairs.values, A.backend, real),
        eigenvectors=fix_column_signs(pairs.vectors),
        error=pairs.error,
        converged=goal.verdict(pairs.error, A.dtype, pairs.value_error, worst),
        n_passes=A.passes.count,
        residuals=moved(pairs.residuals, A.backend, real),
        route=pairs.route,
        seed=key.seed,
    )


def _exact_pairs(A: Operator, goal: Goal, semidefinite: bool) -> Pairs:
    B = where_cheapest(A.toarray())
    require_hermitian(B := (scale := finite_scale(B, A.name)) * B, A.name, A)
    found, V = wanted_first(B := double(B), goal.which)
    values = require_semidefinite(to_host(found), A) if semidefinite else to_host(found)
    total, top = math.hypot(*values), abs(values).max(keepdims=True)
    rank = goal.rank or smallest_rank(abs(values), 0.0, reachable_tol(goal, A.dtype) * total)
    values, V = values[:rank], cast(V[:, :rank], A.dtype).copy()
    scaled = V * backend_of(V).device.to_device(values)
    residuals = relative_residuals(to_host(norm(B @ V - scaled, 0)), abs(values), 1, A.dtype, top)
    error = float(norm(B - scaled @ adjoint(V))) / (total or 1.0)
    return Pairs(values / scale, A.backend.device.to_device(V), residuals, error)

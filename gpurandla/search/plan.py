"""Chooses how a low-rank problem is solved, from its shape, its goal and the device's costs."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypeVar

from gpurandla.backends.arrays import epsilon, single_dtype
from gpurandla.backends.costs import SPACING, Precision, precision_of
from gpurandla.operators import Operator
from gpurandla.results.lowrank import Route
from gpurandla.search.goal import Goal

# "extreme" is a Hermitian problem that asks for one Ritz pair and nothing else of the space.
Problem: TypeAlias = Literal["svd", "range", "hermitian", "extreme"]
_T = TypeVar("_T")

FIRST_BLOCK = 32  # of a search by `tol`
_TINY = 1e6  # m n^2 up to which LAPACK takes a millisecond or two, and nothing is worth saving
_COPIED_ENTRIES = 1 << 19  # a dense copy this small is always affordable
_BLOCKS = 5  # then a thick restart keeps memory at O((m + n) rank)
_STACK_BLOCKS = 3  # a stack pays for each member's eigenproblem, at the cube of its order
_MOST_UNSEEN = 3  # iterations without a look, which a slow spectrum needs in any case
_CALLS_IN_A_STEP = 25
_FEW = 24  # products, which Lanczos would need in any case


@dataclass(frozen=True)
class Plan:
    """A route that can give up has a `fallback`, which takes over."""

    route: Route
    fallback: "Plan | None" = None
    # The rest is for the routes that search.
    width: int = 0  # of a block
    precision: Precision | None = None  # of the search, where it is below that of the input
    power_steps: int = 0  # on the first block, before any is kept
    look_every: int = 1  # iterations from one Ritz step to the next
    blocks: int = _BLOCKS  # kept before a restart
    keeps_images: bool = False  # whether A V is kept, rather than A^H A V
    give_up_rank: float = math.inf  # a search by `tol` leaves higher ranks to the fallback


def follow(plan: Plan, run: Callable[[Plan], _T | None]) -> _T:
    while (found := run(plan)) is None:
        assert plan.fallback, "only a plan with a fallback may give up"
        plan = plan.fallback
    return found


def make_plan(A: Operator, goal: Goal, problem: Problem) -> Plan:
    """The cheapest route that meets the goal, unless the caller named a method."""
    is_extreme, problem = problem == "extreme", "hermitian" if problem == "extreme" else problem
    prices, rank = _Prices(A, goal, problem), goal.rank or min(FIRST_BLOCK, *A.shape)
    search = _search_plan(A, goal, prices, rank)
    if not goal.leaves_method_open:
        return search
    m, n = prices.m, prices.n
    if A.batch:  # a basis of everything is exact, and needs no SVD for each member
        is_cheaper = n <= 2 * search.width or prices.search(n) <= prices.search(rank)
        return Plan("exact", width=n, keeps_images=True) if is_cheaper else search
    if is_extreme and A.storage == "implicit" and A.blocks.in_memory and n > _FEW:
        return Plan("lanczos")  # a block would cost as many of the user's products as it is wide
    if A.storage == "implicit" and n > 3 * search.width:  # its products may cost anything
        return _in_lower_precision(A, goal, prices, search)
    direct: list[tuple[float, Route]] = []
    if A.blocks.in_memory:
        if m * n * n <= _TINY:
            return Plan("exact")
        # LAPACK works on a dense copy, which has to be small or about as large as the factors.
        as_large = A.storage == "dense" and n <= 2 * (goal.rank or n)
        direct += [(prices.exact(), "exact")] * (m * n <= _COPIED_ENTRIES or as_large)
    if _gram_can_serve(A, goal, problem):
        direct.append((prices.gram(rank), "gram"))
    search = _in_lower_precision(A, goal, prices, search)
    plan = search
    if problem == "svd" and goal.rank == 1 and prices.lanczos() < prices.search(1):
        plan = search = Plan("lanczos", fallback=search)
    for price, route in sorted(direct, reverse=True):
        # A search by `tol` seldom ends at its first block, and a flat spectrum prolongs any.
        if price < prices.search(rank) * (1 if route == "exact" else 2 if goal.tol else 1.3):
            plan = Plan(route, fallback=plan if route == "gram" else None)
        elif goal.tol is not None:  # it may pay yet, once the rank turns out to be high
            limit = bisect.bisect(range(1, n + 1), price, key=prices.search)
            limit = max(limit, n // 4 * (route == "exact" and m * n > _COPIED_ENTRIES))
            direct_plan = Plan(route, fallback=plan if route == "gram" else None)
            plan = replace(search, fallback=direct_plan, give_up_rank=limit)
    return plan


def _gram_can_serve(A: Operator, goal: Goal, problem: Problem) -> bool:
    """It has to come in one pass, and what squaring hides must lie well below `tol`."""
    in_one_pass = A.blocks.in_memory or (problem == "svd" and A.storage == "dense")
    resolves = goal.tol is None or goal.tol**2 > 1e3 * epsilon(A.dtype)
    return problem != "hermitian" and in_one_pass and resolves


def _search_plan(A: Operator, goal: Goal, prices: "_Prices", rank: int) -> Plan:
    width = goal.width(rank, A.shape)
    # Keeping A V saves two products. Where they are cheap or come in one pass, keep A^H A V.
    keeps_images = prices.problem != "hermitian" and A.blocks.in_memory and A.storage != "sparse"
    plan = Plan(goal.method or "krylov", width=width, keeps_images=keeps_images)
    if A.batch and goal.method is None and goal.n_iter is not None:
        plan = replace(plan, route="subspace")
    if goal.n_iter is not None:  # the same on every device, so that all agree to rounding
        skipped = goal.n_iter if plan.route == "subspace" and goal.rank else 0
        return replace(plan, power_steps=skipped)
    if A.blocks.in_memory and A.storage != "implicit":
        steps = int(prices.look(2 * width) / prices.step(width))
        plan = replace(plan, look_every=min(max(steps, 1), _MOST_UNSEEN))
    if A.batch and goal.method is None:
        # Small members are sooner multiplied again than solved.
        steps = int((prices.look(2 * width) + prices.step(width)) / prices.power_step(width))
        steps = min(steps, _MOST_UNSEEN) * (steps > 1)
        return replace(plan, power_steps=steps, look_every=1, blocks=_STACK_BLOCKS)
    return plan


def _in_lower_precision(A: Operator, goal: Goal, prices: "_Prices", search: Plan) -> Plan:
    """Puts in front of `search` each faster precision that the goal stands well clear of."""
    if goal.rank is None or search.width == goal.rank or goal.which != "LM":
        return search
    plan, width = search, search.width
    for precision in sorted(prices.costs.rates, key=SPACING.__getitem__):
        spacing = SPACING[precision]
        clear = goal.accuracy >= max(1e-3, 4 * spacing) and (goal.residual or 1) >= 100 * spacing
        # The last product is taken again in full precision, with the calls of a step around it.
        saved = prices.product(width, plan.precision) - prices.product(width, precision)
        added = prices.calls + (0 if plan.precision else prices.product(width))
        pays = 2 * (prices.iterations + 1) * saved > added
        if clear and pays and spacing > epsilon(A.dtype) and A.rounded(precision, width):
            plan = replace(search, precision=precision, fallback=plan)
    return plan


class _Prices:
    """Estimates of time, with the long side as m and the short side as n."""

    def __init__(self, A: Operator, goal: Goal, problem: Problem) -> None:
        self.A, self.goal, self.problem, self.costs = A, goal, problem, A.backend.costs
        self.m, self.n, self.members = max(A.shape), min(A.shape), math.prod(A.batch)
        self.complexity = 4 if A.dtype.kind == "c" else 1  # real multiply-adds in one of A's
        self.calls = _CALLS_IN_A_STEP * self.costs.call
        # A slow spectrum gains a digit in its values with each iteration, or half one in residuals.
        digits = -math.log10(min(goal.accuracy, (goal.residual or 1) ** 2))
        self.iterations = 1 + math.ceil(min(digits, 8))

    def _arithmetic(self, count: float, precision: Precision | None = None) -> float:
        rate = self.costs.rates[precision or precision_of(self.A.dtype)]
        return self.members * self.complexity * count / rate

    def product(self, width: int, precision: Precision | None = None) -> float:
        A, costs = self.A, self.costs
        size = self.members * A.nnz * (single_dtype(A.dtype) if precision else A.dtype).itemsize
        if A.storage == "sparse":
            return max(
                2 * size / costs.bandwidth, self.complexity * A.nnz * width / costs.sparse_rate
            )
        return max(size / costs.bandwidth, self._arithmetic(A.nnz * width, precision))

    def _pass(self) -> float:
        size = self.A.nnz * self.A.dtype.itemsize
        return 0.0 if self.A.blocks.in_memory else size / self.costs.stream_bandwidth

    def look(self, order: int) -> float:
        return self.costs.eigenproblem(min(order, self.n), self.members) * self.complexity

    def step(self, width: int) -> float:
        products = (1 if self.problem == "hermitian" else 2) * self.product(width)
        orthogonalizing = self._arithmetic((14 * self.n + 3 * self.m) * width**2)
        return products + self._pass() + orthogonalizing + self.calls

    def power_step(self, width: int) -> float:
        return 2 * self.product(width) + self._arithmetic(2 * self.n * width**2) + self.calls / 4

    def search(self, rank: int) -> float:
        width = self.goal.width(rank, (self.n,))
        blocks = 1 + self.iterations * (2 if self.problem == "hermitian" else 1)
        blocks = min(blocks, math.ceil(self.n / width))
        looks = sum(self.look(min(j, _BLOCKS) * width) for j in range(1, blocks + 1))
        growing = 1 if self.goal.tol is None else 1.5
        return growing * ((blocks + 0.5) * self.step(width) + looks)

    def lanczos(self) -> float:
        """For one value. It needs the norm of A, and gains on a block only over many digits."""
        if not (self.A.entries and self.A.blocks.in_memory) or self.goal.accuracy > 1e-5:
            return math.inf
        return (self.iterations + 9) * (self.product(1) + self.calls)

    def gram(self, rank: int) -> float:
        forming = self.product(self.n) * (0.6 if self.A.storage == "dense" else 2)
        return forming + 2 * self._pass() + self.look(self.n) + self.step(rank) / 2 + self.calls

    def exact(self) -> float:
        if self.problem == "hermitian":
            return self.look(self.n) + self.product(self.n)
        return 3 * self.look(self.n) + self._arithmetic(6 * self.m * self.n**2, "float64")

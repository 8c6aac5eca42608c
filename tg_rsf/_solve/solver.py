"""Solve to a bound on the error: on one level where that is cheap, or under a factorisation."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from .._linalg.bounds import ErrorBounds, ResultSize
from .._linalg.certificates import Certificate, FlowCertificate, WalkCertificate
from .._linalg.conditioning import ConvergenceError
from .._linalg.setup import Setup
from .._runtime import tuning
from .._runtime.arrays import DOUBLE, Array, DType, Panel
from .._runtime.executor import Executor
from .blocks import Block, Blocks
from .estimator import Estimator, two_grid_cycle
from .far_scores import settle_far_scores
from .route import Route, Stats, factorised_route
from .solve_block import Goal, solve_factorised, solve_on_one_level


class Solver:
    """A route's solver on a system: conjugate gradients, or BiCGSTAB on a directed graph."""

    def __init__(
        self, setup: Setup, route: Route, executor: Executor, transposed: bool, kept_nodes: int = 0
    ) -> None:
        assert route.solver is not None
        self.setup, self.route, self._options = setup, route, route.solver
        self._guess = Estimator(setup, route, transposed, kept_nodes) if route.plan else None
        self._operator = setup.operator(transposed, route.reduced)
        self._size = ResultSize(self._operator)
        self._last_resort: Solver | None = None
        self._proof: ErrorBounds | Certificate
        if route.preconditioner != "factor":
            floor = setup.diagonal_floor(executor, transposed)
            assert floor is not None
            self._proof = ErrorBounds(self._operator, floor)
        elif setup.summary.directed:
            tol = max(self._options.tol, self._options.fallback_tol)
            self._proof = WalkCertificate(setup, transposed, tol, executor)
        else:
            self._proof = FlowCertificate(setup, transposed, executor)

    def apply(self, x: Array, peak: float, seed: int, executor: Executor) -> tuple[Array, Stats]:
        """Solve for features of magnitude up to `peak`. The seed is for the first guess alone."""
        out, stats = self._solve(x, peak, seed, executor)
        # Gradients decide no class, and values between known nodes do not fade.
        if self._options.local and not (self._operator.transposed or self.setup.summary.has_known):
            more = settle_far_scores(self.setup, x, out, executor)
            stats = stats._replace(num_products=stats.num_products + more)
        return out, stats

    def _solve(self, x: Array, peak: float, seed: int, executor: Executor) -> tuple[Array, Stats]:
        operator, route, guess = self._operator, self.route, self._guess
        limit = self._options.max_iter or self.setup.summary.product_limit
        if not isinstance(self._proof, ErrorBounds):
            solve = partial(solve_factorised, certificate=self._proof, limit=limit)
            return self._run(Blocks(operator, x, DOUBLE, 3, executor, route), solve, x.dtype)
        start = None
        if guess:
            forests = guess.forests.forests(seed, range(guess.plan.num_forests), True, executor)
            start = partial(two_grid_cycle, operator, plan=guess.plan, forests=forests)
        limit = min(limit, tuning.MOST_PRODUCTS_ON_ONE_LEVEL)
        solve = partial(solve_on_one_level, bounds=self._proof, initial_guess=start, limit=limit)
        for dtype in dict.fromkeys([route.precision_for(x.dtype, peak), DOUBLE]):
            blocks = Blocks(operator, x, dtype, 8 if operator.directed else 5, executor, route)
            # Double precision, or else a factorisation, may yet get there.
            with suppress(ConvergenceError):
                return self._run(blocks, solve, x.dtype)
        if self._last_resort is None:
            route = factorised_route(self.setup.summary, self._options)
            self._last_resort = Solver(self.setup, route, executor, operator.transposed)
        return self._last_resort._solve(x, peak, seed, executor)

    def _run(
        self, blocks: Blocks, solve: Callable[[Goal, list[Panel]], int], dtype: DType
    ) -> tuple[Array, Stats]:
        """Solve every block, for a result that will be rounded to `dtype`."""
        products = [0]

        def job(block: Block) -> tuple[Panel, Array]:
            goal = Goal(
                self._operator, block.backend, block.panels, self._size, self._options, dtype
            )
            products.append(solve(goal, block.panels))
            return goal.finish()

        out, plan = blocks.run(job), self.route.plan
        return out, Stats(self.route, max(products), plan.num_forests if plan else 0)

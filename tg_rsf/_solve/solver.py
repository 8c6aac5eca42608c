"""Solve to a bound on the error: on one level where that is cheap, or under a factorisation."""

from functools import partial

from .._linalg.bounds import ErrorBounds, ResultSize
from .._linalg.certificates import Certificate, FlowCertificate, WalkCertificate
from .._linalg.conditioning import ConvergenceError
from .._linalg.setup import Setup
from .._runtime import tuning
from .._runtime.arrays import DOUBLE, Array, Panel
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

    def _solve(
        self, x: Array, peak: float, seed: int, executor: Executor, spent: int = 0
    ) -> tuple[Array, Stats]:
        """Try the route's precision, then double precision, and then a factorisation.

        Attempts that fail count towards `max_iter`, as do the `spent` products of earlier ones.
        """
        operator, route, guess, proof = self._operator, self.route, self._guess, self._proof
        max_iter, start, products = self._options.max_iter, None, [0]
        if guess:
            forests = guess.forests.forests(seed, range(guess.plan.num_forests), True, executor)
            start = partial(two_grid_cycle, operator, plan=guess.plan, forests=forests)
        elif sweeps := route.first_sweeps:
            start = partial(sweeps.from_zero, operator)

        def job(block: Block) -> tuple[Panel, Array]:
            goal = Goal(operator, block.backend, block.panels, self._size, self._options, x.dtype)
            limit = max_iter - spent if max_iter else self.setup.summary.product_limit
            if isinstance(proof, ErrorBounds):
                if route.extras.factor:
                    limit = min(limit, tuning.MOST_PRODUCTS_ON_ONE_LEVEL)
                products.append(solve_on_one_level(goal, block.panels, proof, start, limit))
            else:
                products.append(solve_factorised(goal, block.panels, proof, limit))
            return goal.finish()

        factorised = route.preconditioner == "factor"
        num_panels = 3 if factorised else 8 if operator.directed else 5
        for dtype in dict.fromkeys([route.precision_for(x.dtype, peak), DOUBLE]):
            try:
                out = Blocks(operator, x, dtype, num_panels, executor, route).run(job)
            except ConvergenceError:
                spent, products = spent + max(products), [0]
                if factorised or (max_iter and spent >= max_iter):
                    raise
            else:
                first = route.plan or route.first_sweeps
                spent += max(products) + (first.num_products if first else 0)
                return out, Stats(route, spent, guess.plan.num_forests if guess else 0)
        if not route.extras.factor:
            raise ConvergenceError(
                "The solver did not converge, and 'memory' has no room for the factorisation that "
                "would help. Raise 'memory', 'tol', or the strength 'q' or 'alpha'."
            )
        if self._last_resort is None:
            memory = route.memory
            route = factorised_route(self.setup.summary, self._options)._replace(memory=memory)
            self._last_resort = Solver(self.setup, route, executor, operator.transposed)
        return self._last_resort._solve(x, peak, seed, executor, spent)

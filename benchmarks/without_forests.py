"""Chebyshev's iteration on our own kernels, which shows what the forests add to the speed.

No public call does this, so it is built from the package's insides, and runs on this tree alone.
"""

import bisect
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from harness import relative_error
from peers import chebyshev_weights
from torch import Tensor

from tg_rsf import Graph
from tg_rsf._linalg.operators import Iterates
from tg_rsf._linalg.polynomial import Polynomial
from tg_rsf._problem.system import Teleport
from tg_rsf._runtime.executor import Executor, run_job
from tg_rsf._solve.blocks import Block, Blocks
from tg_rsf._solve.route import problem_on


def chebyshev(graph: Graph, x: Tensor, alpha: float, lowest: float, products: int) -> Tensor:
    """Iterate on the reduced system of `smooth`, with its centring.

    `lowest` scales the lower end of the interval, so that the caller can look for the best.
    """
    setup = problem_on(graph._cache, Teleport(alpha, 0.5, True)).setup
    operator = setup.operator(reduced=True)
    lowest *= setup.lambda_min_estimate(Executor(), reduced=True)
    centre, radius = (1 + lowest) / 2, (1 - lowest) / (1 + lowest)
    weights = itertools.islice(chebyshev_weights(radius), products)
    steps = Polynomial(((1 / centre, 0.0), *((weight / centre, weight - 1) for weight in weights)))

    def solve_block(block: Block) -> Any:
        backend, panels = block.backend, Iterates(*block.panels)
        means = operator.rhs_means(backend, panels.rhs)
        operator.remove_means(backend, panels.rhs, means)
        solution, _ = steps.improve(operator, backend, panels, None)
        return solution, means - operator.solution_means(backend, solution)

    def solve(executor: Executor) -> Any:
        return Blocks(operator, x.numpy(), np.dtype(np.float32), 3, executor).run(solve_block)

    return torch.from_numpy(run_job(solve, 0, False))


def at_its_best(
    graph: Graph, x: Tensor, alpha: float, truth: Tensor, error: float, most: int
) -> Callable[[], Tensor]:
    """Return the run with the fewest products, up to `most`, that is as accurate as `error`."""

    def fewest_products(lowest: float) -> int:
        def is_accurate(products: int) -> bool:
            return relative_error(chebyshev(graph, x, alpha, lowest, products), truth) <= error

        return bisect.bisect(range(most), False, 1, key=is_accurate)

    products, lowest = min((fewest_products(lowest), lowest) for lowest in (0.7, 1.0, 1.5, 2.5))
    return partial(chebyshev, graph, x, alpha, lowest, products)

"""Other ways to reach APPNP's limit, z = alpha x + (1 - alpha) A z, each written for speed.

An iteration is a generator that yields its estimate after every sparse product.
"""

import bisect
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from harness import best_times, relative_error
from torch import Tensor

from tg_rsf import Graph
from tg_rsf._checks.options import make_options
from tg_rsf._linalg.operator import Iterates
from tg_rsf._linalg.polynomial import Polynomial
from tg_rsf._problem.system import Teleport
from tg_rsf._runtime.executor import Executor
from tg_rsf._solve.blocks import Blocks

Iteration = Callable[[], Iterator[Tensor]]


def by_addmm(out: Tensor, matrix: Tensor, z: Tensor, beta: float, alpha: float) -> Tensor:
    return out.addmm_(matrix, z, beta=beta, alpha=alpha)


def by_sparse_mm(out: Tensor, matrix: Tensor, z: Tensor, beta: float, alpha: float) -> Tensor:
    product = torch.sparse.mm(matrix, z, reduce="sum")
    return out.mul_(beta).add_(product, alpha=alpha) if beta else torch.mul(product, alpha, out=out)


def normalised(matrix: Any) -> scipy.sparse.csr_array:
    """What `gcn_norm` gives."""
    looped = matrix + scipy.sparse.eye_array(matrix.shape[0])
    scale = scipy.sparse.diags_array(looped.sum(axis=1) ** -0.5)
    return scipy.sparse.csr_array(scale @ looped @ scale)


def power(
    matrix: Tensor, x: Tensor, alpha: float, start: float, mm: Any = by_addmm
) -> Iterator[Tensor]:
    """APPNP starts from x. On noise, alpha x is the better start."""
    z, spare = start * x, torch.empty_like(x)
    while True:
        z, spare = mm(spare.copy_(x), matrix, z, alpha, 1 - alpha), z
        yield z


def chebyshev_weights(radius: float) -> Iterator[float]:
    weight = 2.0
    while True:
        weight = 1 / (1 - radius**2 * weight / 4)
        yield weight


def chebyshev(matrix: Tensor, x: Tensor, alpha: float, mm: Any = by_addmm) -> Iterator[Tensor]:
    z, previous = alpha * x, torch.zeros_like(x)
    for weight in chebyshev_weights(1 - alpha):
        mm(previous, matrix, z, 1 - weight, weight * (1 - alpha))
        z, previous = previous.add_(x, alpha=weight * alpha), z
        yield z


def conjugate_gradients(
    shifted: Tensor, rhs: Tensor, scale: float, mm: Any = by_addmm
) -> Iterator[Tensor]:
    """Solve `shifted @ z = scale * rhs`.

    All columns share their scalars, which on similar columns costs no iterations and lets BLAS do
    the vector work.
    """
    z, product, residual = torch.zeros_like(rhs), torch.empty_like(rhs), scale * rhs
    direction = residual.clone()
    square = float(residual.view(-1).dot(residual.view(-1)))
    while True:
        mm(product, shifted, direction, 0, 1)
        length = square / float(direction.view(-1).dot(product.view(-1)))
        yield z.add_(direction, alpha=length)
        residual.sub_(product, alpha=length)
        before, square = square, float(residual.view(-1).dot(residual.view(-1)))
        torch.add(residual, direction, alpha=square / before, out=direction)


def errors_until(
    iteration: Iteration, truth: Tensor, error: float, most: int = 3000
) -> list[float]:
    """The error after each product, up to the first that is as small as `error`."""
    errors = []
    for z in itertools.islice(iteration(), most):
        errors.append(relative_error(z, truth))
        if errors[-1] <= error:
            return errors
    raise RuntimeError(f"{iteration} did not reach an error of {error:g}")


def stopped_at(iteration: Iteration, products: int) -> Callable[[], Tensor]:
    return lambda: next(itertools.islice(iteration(), products - 1, None))


def at_its_best(iteration: partial, products: int) -> Callable[[], Any]:
    """The same, with the fastest product and block of columns. Cutting x into blocks is free."""
    matrix, x, *others = iteration.args

    def job(count: int, blocks: list[Tensor], mm: Any) -> list[Tensor]:
        runs = (partial(iteration.func, matrix, block, *others, mm) for block in blocks)
        return [stopped_at(run, count)() for run in runs]

    widths = {min(width, x.size(1)) for width in (16, 32, 128)}
    cuts = [[part.contiguous() for part in x.split(width, 1)] for width in widths]
    layouts = list(itertools.product(cuts, (by_addmm, by_sparse_mm)))
    seconds = best_times({k: partial(job, 3, *layout) for k, layout in enumerate(layouts)}, 2)
    return partial(job, products, *layouts[min(seconds, key=seconds.__getitem__)])


def our_chebyshev(graph: Graph, x: Tensor, alpha: float, lowest: float, products: int) -> Tensor:
    """Chebyshev's iteration on the system of `smooth`, with its kernels and its centring.

    `lowest` scales the lower end of the interval, so that the caller can look for the best.
    """
    executor, options = Executor(torch.get_num_threads()), make_options(*[None] * 5, False)
    prepared = graph._cache.prepare(graph._topology, Teleport(alpha, 0.5, True), options)
    state = prepared.state(executor)
    operator = state.operator if state.plan.reduced else prepared.setup.operator(reduced=True)
    lowest *= prepared.setup.lambda_min_estimate(executor, reduced=True)
    centre, radius = (1 + lowest) / 2, (1 - lowest) / (1 + lowest)
    weights = itertools.islice(chebyshev_weights(radius), products)
    steps = Polynomial(((1 / centre, 0.0), *((weight / centre, weight - 1) for weight in weights)))

    def solve_block(backend: Any, panels: Any) -> Any:
        means = operator.rhs_means(backend, panels[0])
        operator.remove_means(backend, panels[0], means)
        solution, _ = steps.improve(operator, backend, Iterates(*panels), None)
        return solution, means - operator.solution_means(backend, solution)

    blocks = Blocks(operator, x.numpy(), np.dtype(np.float32), 3, executor)
    return torch.from_numpy(executor.run(partial(blocks.run, solve_block), 0))


def fewest_products(run: Callable[[int], Tensor], truth: Tensor, error: float, most: int) -> int:
    """The first number of products, up to `most`, after which `run` is as accurate as `error`."""
    return bisect.bisect(
        range(most), False, 1, key=lambda k: relative_error(run(k), truth) <= error
    )

"""Other ways to reach APPNP's limit, z = alpha x + (1 - alpha) A z, each written for speed.

An iteration is a generator that yields its estimate after every sparse product.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import scipy.sparse
import torch
from harness import best_times, relative_error
from torch import Tensor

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

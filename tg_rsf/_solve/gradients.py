"""Gradients in q, the teleport probability and the weights, from the solution and not its loop."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from .._linalg.backend import largest_magnitude
from .._linalg.setup import ConvergenceError
from .._problem import csr
from .._problem.options import Accuracy, SolverOptions
from .._problem.system import Teleport
from .._problem.topology import Topology
from .._runtime.arrays import Array
from .._runtime.executor import Executor
from .._runtime.hashing import Stream, derive_seed
from .._runtime.jit import kernel
from .prepared import PreparedOperator
from .route import Request

# Where forests cannot give the adjoint solution, it is solved for to these tolerances.
ADJOINT_TOL_BESIDE_NEGLIGIBLE_Q, ADJOINT_TOL_BESIDE_KNOWN = 1e-4, 1e-6
# Components' means that hold less of a gradient's squared norm than this do not repay two solves.
LEAST_SHARE_OF_MEANS = 0.25

_ACCURACY_OF_MEANS = Accuracy(solver=SolverOptions(1e-10, fallback_tol=1e-6))


def _row_dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b, dtype=np.float64)


def both_solutions(
    prepared: PreparedOperator, x: Array, grad: Array, seed: int, executor: Executor
) -> tuple[Array, Array]:
    """Return the solution z for x and the adjoint one u for `grad`, without the output's scale.

    Every gradient is a product of the two. So that its mean is the product of their means, each
    gets forests of its own.
    """
    problem, accuracy, summary = prepared.problem, prepared.request.accuracy, prepared.setup.summary
    system, ones = prepared.setup.system, np.ones_like(prepared.setup.system.q)
    forward = PreparedOperator(Request(problem.rescaled(system.input_scale, ones), accuracy))
    peak = largest_magnitude(x, executor)
    z, _ = forward.apply(x, peak, derive_seed(seed, Stream.SOLUTION), executor)
    if accuracy.estimator and not accuracy.solver and summary.has_negligible_q:
        # Forests give q * u without bias, but u itself is needed, also where q is zero.
        tols = ADJOINT_TOL_BESIDE_NEGLIGIBLE_Q, ADJOINT_TOL_BESIDE_KNOWN
        tol = tols[summary.has_known]
        accuracy = Accuracy(solver=SolverOptions(tol, local=accuracy.estimator.local))
    mirror = PreparedOperator(Request(problem.rescaled(ones, system.output_scale), accuracy))
    peak = largest_magnitude(grad, executor)
    u, _ = mirror.apply(grad, peak, derive_seed(seed, Stream.ADJOINT), executor, transposed=True)
    return z, u


def weight_gradient(u: Array, z: Array, edges: Array, directed: bool, of_degree: Array) -> Array:
    """Return u_i . (z_j - z_i) + of_degree[i] for each edge j -> i that built the graph."""
    source, target = edges
    out = of_degree[target]
    weight_sensitivities(u, z, source, target, out)
    if directed:
        return out
    out += of_degree[source]
    weight_sensitivities(u, z, target, source, out)
    # Edges stored both ways enter by their mean, and a loop is its own reverse.
    source, target = edges.astype(np.int64)
    return np.where(np.isin(source * len(z) + target, target * len(z) + source), out / 2, out)


def parameter_gradients(
    prepared: PreparedOperator,
    x: Array,
    grad: Array,
    edges: Array | None,
    seed: int,
    executor: Executor,
) -> tuple[Array | float, Array]:
    """Return a loss's gradient in the weights, and each node's part of that in the strength.

    `grad` is the loss's gradient in the result. Without `edges`, the weights are left out.
    """
    topology, strength = prepared.setup.system.topology, prepared.problem.strength
    if isinstance(strength, Teleport) and strength.probability == 1:
        # The map is the identity whatever the weights, and its slope in the probability is I - S.
        of_strength = _row_dots(grad, x - _normalised_product(topology, strength, x))
        return 0.0 if edges is None else np.zeros(edges.shape[1]), of_strength
    gradients = partial(_gradients, edges=edges, seed=seed, executor=executor)
    if topology.directed and not prepared.request.accuracy.solver:
        # A constant is what the steps damp least, and only on an undirected graph does the
        # estimator take it out. As it has rank one, its part takes two solves of one column.
        means = _component_means(topology, grad)
        least = LEAST_SHARE_OF_MEANS * _row_dots(grad, grad).sum()
        if _row_dots(means, means).sum() > least:
            solver = PreparedOperator(Request(prepared.problem, _ACCURACY_OF_MEANS))
            column = _row_dots(x, means)[:, None]
            with suppress(ConvergenceError):
                solved = gradients(solver, column, np.ones_like(column))
                sampled = gradients(prepared, x, grad - means)
                return solved[0] + sampled[0], solved[1] + sampled[1]
    return gradients(prepared, x, grad)


def _component_means(topology: Topology, values: Array) -> Array:
    """Return the mean of each node's component, in the user's order."""
    component = topology.to_user_order(topology.component)
    members = csr_array((np.ones(len(values)), (component, np.arange(len(values)))))
    means = members @ values / np.bincount(component)[:, None]
    return means.astype(values.dtype)[component]


def _normalised_product(topology: Topology, strength: Teleport, x: Array) -> Array:
    """Return S x, for the matrix S that APPNP iterates with."""
    degree = strength.degree(topology.degree, topology.loops)[:, None]
    safe, loops = np.where(degree > 0, degree, 1.0), degree - topology.degree[:, None]
    scaled = (degree > 0) * x[topology.order] / safe**strength.exponent
    product = csr.to_scipy(topology.matrix) @ scaled + loops * scaled
    return topology.to_user_order(product / safe ** (1 - strength.exponent))


def _gradients(
    prepared: PreparedOperator,
    x: Array,
    grad: Array,
    edges: Array | None,
    seed: int,
    executor: Executor,
) -> tuple[Array | float, Array]:
    system, strength = prepared.setup.system, prepared.problem.strength
    topology = system.topology
    z, u = both_solutions(prepared, x, grad, seed, executor)
    of_input, of_diagonal = _row_dots(u, x), -_row_dots(u, z)
    of_strength, of_degree = of_input + of_diagonal, np.zeros(len(x))
    if isinstance(strength, Teleport):
        # With odds c: q = c D, and the scales are c D^(1 - exponent) and D^exponent.
        p, exponent = strength.probability, strength.exponent
        q, scale_in, scale_out = map(topology.to_user_order, (system.q, *system.scales(False)))
        of_log_odds = q * of_diagonal + scale_in * of_input
        of_exponent = scale_out * _row_dots(grad, z) - scale_in * of_input
        of_degree = (of_log_odds + exponent * of_exponent) / q * (p / (1.0 - p))
        of_strength = of_log_odds / (p * (1.0 - p))
        of_strength[system.detached] += _row_dots(grad[system.detached], x[system.detached])
    if edges is None:
        return 0.0, of_strength
    of_weights = weight_gradient(u, z, edges, topology.directed, of_degree)
    return np.ldexp(of_weights, system.weight_power, out=of_weights), of_strength


# Products along the edges, for gradients.


@kernel
def weight_sensitivities(u: Array, z: Array, source: Array, target: Array, out: Array) -> None:
    """Add `u[i] . (z[j] - z[i])` for each edge from j to i."""
    for e in range(out.size):
        total = 0.0
        for c in range(u.shape[1]):
            total += u[target[e], c] * (z[source[e], c] - z[target[e], c])
        out[e] += total

"""Gradients in q, the teleport probability and the weights, from the solution and not its loop."""

from dataclasses import replace

import numpy as np

from .._kernels.arrays import Array
from .._kernels.edges import weight_sensitivities
from .conditioning import is_lopsided
from .engine import apply_system
from .forests import Stream, derive_seed
from .plan import Sampling
from .system import Strength, System, Teleport
from .team import Team

_LOPSIDED_TOL = 1e-4


def _row_dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b, dtype=np.float64)


def share_between_directions(of_pairs: Array, source: Array, target: Array, size: int) -> Array:
    """Halve the gradient of edges stored both ways, which enter by their mean, and of loops."""
    source, target = source.astype(np.int64), target.astype(np.int64)
    both_ways = np.isin(source * size + target, target * size + source)
    return np.where(both_ways, of_pairs / 2, of_pairs)


class Sensitivities:
    """How a loss with gradient `grad` in the result depends on the system, in the user's order.

    Every gradient is a product of the solution z and the adjoint solution u. So that its mean is
    the product of the means, each gets forests of its own.
    """

    def __init__(
        self,
        system: System,
        strength: Strength,
        x: Array,
        grad: Array,
        peaks: tuple[float, float],
        sampling: Sampling,
        seed: int,
        team: Team,
    ) -> None:
        self._directed = system.adjacency.directed
        ones, z_seed = np.ones_like(system.q), derive_seed(seed, Stream.SOLUTION)
        z = apply_system(system.rescaled(system.enter, ones), x, peaks[0], sampling, z_seed, team)
        if sampling.tol is None and is_lopsided(system):
            # Forests give q * u without bias, but u itself is needed, also where q is zero.
            sampling = replace(sampling, tol=_LOPSIDED_TOL, num_forests=None, steps=None)
        mirror, u_seed = system.rescaled(ones, system.leave), derive_seed(seed, Stream.ADJOINT)
        u = apply_system(mirror, grad, peaks[1], sampling, u_seed, team, adjoint=True)
        self._z, self._u = z, u

        of_enter, of_diagonal = _row_dots(u, x), -_row_dots(u, z)
        self._of_degree = np.zeros_like(ones)
        if not isinstance(strength, Teleport):
            self.of_strength = of_enter + of_diagonal
            return
        # With odds c: q = c D, enter = c D^(1 - exponent) and leave = D^exponent.
        p, exponent = strength.probability, strength.exponent
        q, enter, leave = map(
            system.adjacency.to_user_order, (system.q, system.enter, system.leave)
        )
        of_log_odds = q * of_diagonal + enter * of_enter
        of_log_degree = of_log_odds + exponent * (leave * _row_dots(grad, z) - enter * of_enter)
        self._of_degree = of_log_degree / q * (p / (1.0 - p))
        direct = _row_dots(grad[system.detached], x[system.detached])
        self.of_strength = of_log_odds / (p * (1.0 - p))
        self.of_strength[system.detached] += direct

    def of_weights(self, source: Array, target: Array) -> Array:
        """The gradient in each weight of the edge list that the graph was built from."""
        out = self._of_degree[target]
        weight_sensitivities(self._u, self._z, source, target, out)
        if self._directed:
            return out
        out += self._of_degree[source]
        weight_sensitivities(self._u, self._z, target, source, out)
        return share_between_directions(out, source, target, len(self._z))

"""Extend known entries harmonically: each node takes its root's value, and fixed steps follow.

The forests go first, as they cannot carry a residual where q is zero. All work is in double
precision, since nothing but the mask limits the length of a walk.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._kernels.arrays import Array, Panel
from .._kernels.boundary import carry
from .._kernels.edges import weight_sensitivities
from .adjacency import Adjacency
from .boundary import Boundary, PinnedSpace
from .conditioning import product_limit
from .estimator import iterate
from .gradients import share_between_directions
from .plan import Sampling
from .polynomial import accelerated_steps, plain_steps
from .sharing import ROWS_PER_THREAD
from .system import System
from .team import Team
from .workspace import Workspace

_WIDTHS = (1, 4, 8, 16)
_MANY_NODES = 1 << 16
_FORESTS_BESIDE_GIVEN_STEPS = 8
_GRADIENT_TOL = 1e-6
# A residual this far below the solution is rounding.
_ROUNDING = 3e-14


def pinned_system(adjacency: Adjacency, leak: float = 0.0) -> System:
    """Walks that end at known nodes, or with the value zero at a rate of `leak` times D."""
    degree = adjacency.degree
    q = np.where(degree > 0, leak * (degree + adjacency.loops), 1.0)
    return System(adjacency, q, q + degree, np.ones_like(q), np.empty(0, np.uint32), 0.0)


@dataclass(frozen=True)
class Interpolation:
    """The linear map from known entries to free ones. `known` has one column, or one for each."""

    system: System
    known: Array
    sampling: Sampling
    seed: int

    def apply(self, x: Array, fill_value: float, team: Team) -> Array:
        """Fill in the entries that are not known, which must be zero in `x`."""
        out = np.empty_like(x)

        def fill(boundary: Boundary, space: PinnedSpace, column: int) -> None:
            (given,), (rhs, solution, *_) = space.new_panels(1), space.panels
            space.pack(x, column, given)
            space.step(rhs, given, given, given, (1.0, 0.0, 0.0, 0.0))
            solution["lanes"] = 0.0
            if self.sampling.samples:
                self._carry(boundary, space, given, solution)
                self._take_steps(boundary, space)
            if self.sampling.tol is not None:
                _solve(boundary, space, self.sampling.tol, _spread(boundary, space, given))
            space.combine(solution, 1.0, solution, 1.0, given)
            np.copyto(solution["lanes"], fill_value, where=boundary.stranded)
            space.unpack(solution, None, out, column)

        self._each_block(x, False, team, fill)
        return out

    def transpose(self, grad: Array, team: Team) -> Array:
        """The gradient in the known entries, on the same forests. The rest have no meaning."""
        out = np.empty_like(grad)

        def send_back(boundary: Boundary, space: PinnedSpace, column: int) -> None:
            given = self._adjoint_solution(boundary, space, grad, column, self.sampling.tol)
            _, solution, flow, *_ = space.panels
            Workspace.step(space, flow, solution, solution, solution, (1.0, 0.0, 0.0, 0.0))
            flow["lanes"] *= self.system.total[:, None]
            if self.sampling.tol is None:
                given["lanes"] += flow["lanes"] - boundary.degree * solution["lanes"]
                self._carry(boundary, space, given, flow)
            space.unpack(flow, None, out, column)

        self._each_block(grad, True, team, send_back)
        return out

    def weight_gradient(self, result: Array, grad: Array, edges: Array, team: Team) -> Array:
        """For the edge list that built the graph. It is linear in `result`, hence unbiased."""
        adjacency = self.system.adjacency
        u, stranded = np.empty_like(grad), np.empty_like(grad)

        def solve(boundary: Boundary, space: PinnedSpace, column: int) -> None:
            tol = self.sampling.tol or _GRADIENT_TOL
            spare = self._adjoint_solution(boundary, space, grad, column, tol)
            spare["lanes"] = boundary.stranded
            space.unpack(space.panels[1], None, u, column)
            space.unpack(spare, None, stranded, column)

        self._each_block(grad, True, team, solve)
        z, out = np.where(stranded > 0, 0, result), np.zeros(edges.shape[1])
        for source, target in [edges] if adjacency.directed else [edges, edges[::-1]]:
            weight_sensitivities(u, z, source, target, out)
            # Takes back what the line above gave to edges from stranded entries.
            weight_sensitivities(u * z, stranded, source, target, out)
        return (
            out if adjacency.directed else share_between_directions(out, edges[0], edges[1], len(z))
        )

    def _each_block(
        self, x: Array, adjoint: bool, team: Team, job: Callable[[Boundary, PinnedSpace, int], None]
    ) -> None:
        # Blocks share their steps, so their width may not depend on the threads.
        widest = _WIDTHS[-1 if len(x) < _MANY_NODES else -2]
        width = next(w for w in _WIDTHS if w >= min(x.shape[1], widest))
        columns, adjacency = range(0, x.shape[1], width), self.system.adjacency
        shared = None
        if self.known.shape[1] == 1:
            shared = Boundary(self.system, self.known[adjacency.order], team)
        by_columns = len(columns) > 1 and adjacency.size * x.shape[1] >= ROWS_PER_THREAD

        def run(column: int) -> None:
            members, boundary = team.alone() if by_columns else team, shared
            if boundary is None:
                known = self.known[:, column : column + width][adjacency.order]
                known = np.pad(known, [(0, 0), (0, width - known.shape[1])], constant_values=True)
                boundary = Boundary(self.system, known, members)
            job(boundary, PinnedSpace(boundary, adjoint, width, members), column)

        (team if by_columns else team.alone()).each(run, columns)

    def _carry(self, boundary: Boundary, space: PinnedSpace, source: Panel, target: Panel) -> None:
        # Each column of a mask needs forests of its own, and steps gain more for their cost.
        default = 1 if self.sampling.steps is None else _FORESTS_BESIDE_GIVEN_STEPS
        count = self.sampling.num_forests or default
        for roots in boundary.forests(self.seed, count, space.team):
            carry(roots, source["lanes"], target["lanes"], 1.0 / count, space.adjoint)

    def _take_steps(self, boundary: Boundary, space: PinnedSpace) -> None:
        if self.sampling.steps == 0:
            return
        # Rounded, so that the order of a sum cannot change the steps.
        length = 2 ** (round(8 * math.log2(boundary.walks(space.team).typical.max())) / 8)
        directed = self.system.adjacency.directed
        count = 2 * self.sampling.steps if self.sampling.steps else self._chosen_steps(length)
        steps = plain_steps(count) if directed else accelerated_steps(count, 0.7 / length, 2.0)
        solution = space.panels[1]
        result, _ = iterate(space, space.panels[:3], solution, 1.0, steps)
        space.combine(solution, 1.0, result, 0.0, result)

    def _chosen_steps(self, length: float) -> int:
        """Steps for an error near 1%, if `length` is that of a typical walk."""
        # Longer walks average more known values, so the result shrinks beside a forest's noise.
        accelerated = (4.5 + 0.4 * math.log(length)) * math.sqrt(length)
        needed = math.ceil(5 * length if self.system.adjacency.directed else accelerated)
        most = product_limit(self.system)
        if needed > most and self.sampling.tol is None:
            warnings.warn(
                f"The error may be far above its usual 1%: this graph and 'known' call for about "
                f"steps={needed // 2}, and the default stops at {most // 2}. Raise 'steps', or set "
                "'tol'.",
                RuntimeWarning,
                stacklevel=2,
            )
        return min(needed, most)

    def _adjoint_solution(
        self, boundary: Boundary, space: PinnedSpace, grad: Array, column: int, tol: float | None
    ) -> Panel:
        """Solve into the space's second panel, or only take the steps. Return the packed `grad`."""
        (given,), (rhs, solution, *_) = space.new_panels(1), space.panels
        space.pack(grad, column, given)
        rhs["lanes"], solution["lanes"] = given["lanes"] * space.scale["lanes"], 0.0
        if tol is None:
            self._take_steps(boundary, space)
        else:
            _solve(boundary, space, tol, np.linalg.norm(rhs["lanes"], axis=0) / 2)
        return given


def _spread(boundary: Boundary, space: PinnedSpace, given: Panel) -> Array:
    """The norm of the known entries less their components' means. The result's is no smaller."""
    ones, spare = np.ones(len(given)), space.panels[2]
    spare["lanes"] = boundary.known
    means = space.component_sums(given, ones) / np.maximum(space.component_sums(spare, ones), 1)
    spare["lanes"] *= given["lanes"] - means[space.adjacency.component]
    return np.sqrt(space.dot(spare, spare, ones))


def _solve(boundary: Boundary, space: PinnedSpace, tol: float, size: Array) -> None:
    """Bring each lane's error below `tol * size`, or down to a rounding that does no harm."""
    _, longest, norm = boundary.walks(space.team, space.adjoint)
    rounding = np.minimum(_ROUNDING, max(tol, 1e-6) / longest)
    space.settle(lambda: np.maximum(tol * size / norm, rounding * space.largest(space.panels[1])))

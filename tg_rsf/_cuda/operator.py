"""A copy of a Jacobi-scaled operator or a Schur complement, on a torch device."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.backend import Terms
from .._linalg.jacobi import JacobiOperator
from .._linalg.numba_backend import ScaledMatrix
from .._linalg.operator import Iterates, LinearOperator, LocalOperator
from .._linalg.schur import SchurOperator
from .._problem import csr
from .._problem.cache import GraphCache
from .._runtime.arrays import Array, Csr, DType
from .backend import DeviceMatrix, DeviceSegments, TorchBackend
from .sparse import SparseRows, upload, upload_column, upload_rows


class _Parts(NamedTuple):
    """The arrays on the host in which the two kinds of operator differ.

    `members @ x` begins the right-hand side. For its solution z, the result is
    `of_row * z[place] + of_x * x`.
    """

    matrix: ScaledMatrix
    members: Csr
    place: Array
    of_row: Array
    of_x: Array


def _jacobi_parts(operator: JacobiOperator, dtype: DType) -> _Parts:
    order, rank = operator.system.topology.order, operator.system.topology.rank
    members = Csr(np.arange(order.size + 1, dtype=np.uint32), order, operator.input_scale)
    of_row = operator.output_scale.take(rank)
    return _Parts(operator.matrix(dtype), members, rank, of_row, np.zeros(order.size))


def _schur_parts(operator: SchurOperator, dtype: DType) -> _Parts:
    schur, parts = operator._schur, operator._schur.elimination
    members = Csr(parts.members.indptr, parts.ids, operator._of_input)
    scales = operator._of_row.copy(), operator._of_x.copy()
    return _Parts(schur.matrix(dtype), members, parts.place, *scales)


_PARTS: dict[type, Any] = {JacobiOperator: _jacobi_parts, SchurOperator: _schur_parts}


class _Graph(NamedTuple):
    """The part of an operator that does not depend on q, and so is copied once for each graph.

    `coarse` holds the rows of the unknowns, and `fine` those of any eliminated nodes.
    """

    coarse: SparseRows
    fine: SparseRows | None
    place: Tensor
    component: Tensor
    component_members: SparseRows


def _copy_graph(host: LocalOperator, parts: _Parts, device: torch.device, dtype: DType) -> _Graph:
    matrix, count, (component, mass) = parts.matrix.csr, host.num_rows, host.components
    one_each = Csr(np.arange(count + 1, dtype=np.uint32), component, csr.NO_WEIGHTS)
    return _Graph(
        upload_rows(matrix, device, dtype, 0, count),
        upload_rows(matrix, device, dtype, count) if host.work_rows > count else None,
        upload(parts.place, device),
        upload(component, device),
        upload_rows(csr.transpose(one_each, mass.size), device, dtype),
    )


class DeviceOperator(LinearOperator):
    """The map of `host` on a device, in one precision and with its rows in the same order."""

    def __init__(
        self, host: LocalOperator, cache: GraphCache, device: torch.device, dtype: DType
    ) -> None:
        def column(values: Array) -> Tensor:
            return upload_column(values, device, dtype)

        parts: _Parts = _PARTS[type(host)](host, dtype)
        system, count = host.system, host.num_rows
        # A learned q makes a new operator at every step, and the copy of the graph outlasts those.
        layout = type(host), host.directed and host.transposed, system.weight_power
        graph = cache.get(
            ("device graph", device, dtype, layout), lambda: _copy_graph(host, parts, device, dtype)
        )
        self.directed, self.transposed = host.directed, host.transposed
        self.num_rows, self.work_rows = count, host.work_rows
        self.diagonal, self.q = column(host.diagonal), column(host.q)
        self.absorption_prob = column(host.absorption_prob)
        self.components = DeviceSegments(
            graph.component, graph.component_members, column(host.components.mass)
        )

        scale, loops = column(parts.matrix.scale), parts.matrix.diagonal
        self._matrix = DeviceMatrix(
            graph.coarse, scale[:count], column(loops) if loops.size else None
        )
        self._fine = None if graph.fine is None else DeviceMatrix(graph.fine, scale[count:])
        self._members, self._place = upload_rows(parts.members, device, dtype), graph.place
        parts.of_row[system.detached], parts.of_x[system.detached] = 0.0, system.teleport
        self._of_row = column(parts.of_row)
        self._of_x = column(parts.of_x) if parts.of_x.any() else None

    def _set_supervariables(self, panel: Tensor) -> None:
        if self._fine is not None:
            count = self.num_rows
            torch.mul(self._fine.rows @ panel[:count], self._fine.scale, out=panel[count:])

    def step(self, backend: TorchBackend, target: Tensor, terms: Terms) -> None:
        self._set_supervariables(terms.current)
        backend.step(self._matrix, target, terms)

    def restrict_rhs(self, x: Tensor, panels: Iterates) -> None:
        """Make the right-hand side for `x`, which is as wide and as precise as the panels."""
        count, packed = self.num_rows, self._members @ x
        rhs = panels.rhs[:count].copy_(packed[:count])
        if self._fine is not None:
            # With the coarse rows at zero, a product passes on the supervariables' values alone.
            packed[:count].zero_()
            rhs.addcmul_(self._matrix.rows @ packed, self._matrix.scale)

    def back_substitute(self, solution: Tensor, means: Tensor | None, x: Tensor) -> Tensor:
        """Return the result for `x`, from `solution + means`. This overwrites `solution`."""
        if means is not None:
            solution[: self.num_rows].add_(means.index_select(0, self.components.of_row))
        self._set_supervariables(solution)
        out = solution.index_select(0, self._place).mul_(self._of_row)
        return out if self._of_x is None else out.addcmul_(x, self._of_x)

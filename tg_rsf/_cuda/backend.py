"""The backend and the operator on a torch device, where panels are tensors.

Sparse products must give the same bits at every run. On CUDA, neither `index_add_` nor torch's
sparse layouts promise that. `embedding_bag` is a CSR product by another name, in which one thread
adds up each entry of the result, in order. There is no dense matrix product, so neither autocast
nor TF32 can lower the precision. Only `dot`, `largest` and `measure` wait for the device.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._linalg.backend import Backend, Correction, NoiseWeights, ScaledMatrix, Terms
from .._linalg.operators import (
    Iterates,
    JacobiOperator,
    LinearOperator,
    LocalOperator,
    SchurOperator,
)
from .._problem import csr
from .._problem.topology import GraphCache
from .._runtime.arrays import SINGLE, Array, Csr, DType
from .._runtime.executor import Executor

# Longer rows are added up in pieces, or a hub would hold up the device and pile up rounding errors.
_LONGEST_SUM = 128


def upload(values: Array, device: torch.device, dtype: DType | type = np.int32) -> Tensor:
    """Copy the values to the device, by default as indices. The result must not be written to."""
    if values.dtype == np.uint32:
        values = values.view(np.int32)
    # CUDA has staged the values when this returns, so the host need not wait for the device.
    return torch.from_numpy(np.ascontiguousarray(values, dtype)).to(device, non_blocking=True)


def upload_column(values: Array, device: torch.device, dtype: DType) -> Tensor:
    """Copy a factor for each row to the device, in the shape that multiplies a panel."""
    return upload(values[:, None], device, dtype)


def _cut_into_pieces(indptr: Array) -> list[Array]:
    """Cut long rows into short sums, and return the offsets of each round of sums.

    The first round adds up entries, and each later one the sums before it, until a row has one.
    """
    lengths = np.diff(indptr)
    if lengths.max(initial=0) <= _LONGEST_SUM:
        return [indptr]
    counts = -(-lengths // _LONGEST_SUM)
    firsts = np.concatenate([[0], np.cumsum(counts)])
    # Piece k, counted over all rows, starts k - firsts[row] full pieces into its row.
    origins = np.repeat(indptr[:-1] - _LONGEST_SUM * firsts[:-1], counts)
    starts = origins + _LONGEST_SUM * np.arange(firsts[-1])
    return [np.append(starts, indptr[-1]), *_cut_into_pieces(firsts)]


class SparseRows(NamedTuple):
    """A CSR matrix, whose weights are `None` if all ones.

    Each of `levels` holds the indices and the offsets of one round of sums. Only the first reads
    the matrix's columns; any others add up the pieces of long rows.
    """

    levels: list[tuple[Tensor, Tensor]]
    weights: Tensor | None

    def __matmul__(self, x: Tensor) -> Tensor:
        weights = self.weights
        for indices, offsets in self.levels:
            x = embedding_bag(
                indices,
                x,
                offsets,
                mode="sum",
                per_sample_weights=weights,
                include_last_offset=True,
            )
            weights = None
        return x


def upload_rows(
    matrix: Csr, device: torch.device, dtype: DType, first: int = 0, end: int | None = None
) -> SparseRows:
    """Copy the matrix's rows from `first` up to `end` to the device."""
    indptr = matrix.indptr[first : None if end is None else end + 1].astype(np.int64)
    entries = slice(indptr[0], indptr[-1])
    offsets = _cut_into_pieces(indptr - indptr[0])
    indices = [matrix.indices[entries], *(np.arange(level[-1]) for level in offsets[1:])]
    levels = [(upload(i, device), upload(o, device)) for i, o in zip(indices, offsets, strict=True)]
    weights = matrix.weights[entries]
    return SparseRows(levels, upload(weights, device, dtype) if weights.size else None)


class DeviceMatrix(NamedTuple):
    """`scale * rows`, plus a diagonal unless that is `None`."""

    rows: SparseRows
    scale: Tensor
    diagonal: Tensor | None = None


class DeviceSegments(NamedTuple):
    """Each row's segment, each segment's rows, and its total q."""

    of_row: Tensor
    members: SparseRows
    mass: Tensor


class DeviceTrees(NamedTuple):
    """A few forests as one product, `prolong @ (scale * restrict)`, with a row for each tree."""

    restrict: SparseRows
    scale: Tensor
    prolong: SparseRows


def torch_dtype(dtype: DType) -> torch.dtype:
    return torch.float32 if dtype == SINGLE else torch.float64


class TorchBackend(Backend):
    """Panels have `work_rows` rows, of which those past `num_rows` are an operator's scratch space.

    A vector is a column of `num_rows` rows, in the panels' precision.
    """

    def __init__(
        self,
        num_rows: int,
        work_rows: int,
        dtype: DType,
        width: int,
        device: torch.device,
        executor: Executor,
    ) -> None:
        self.num_rows = num_rows
        self.work_rows = work_rows
        self.dtype = dtype
        self.width = width
        self.device = device
        self.executor = executor

    def allocate(self, count: int) -> list[Tensor]:
        shape = (self.work_rows, self.width)
        dtype = torch_dtype(self.dtype)
        return [torch.empty(shape, dtype=dtype, device=self.device) for _ in range(count)]

    def axpby(self, target: Tensor, a: Any, x: Tensor, b: Any, y: Tensor) -> None:
        rows = self.num_rows
        a, b = (upload(np.full(self.width, s), self.device, self.dtype) for s in (a, b))
        torch.addcmul(a * x[:rows], b, y[:rows], out=target[:rows])

    def dot(self, x: Tensor, y: Tensor, weight: Tensor) -> Array:
        rows = self.num_rows
        return (x[:rows].double() * weight * y[:rows]).sum(0).numpy(force=True)

    def largest(self, x: Tensor) -> Array:
        return x[: self.num_rows].abs().amax(0).double().numpy(force=True)

    def step(self, matrix: DeviceMatrix, target: Tensor, terms: Terms) -> None:
        current, previous, rhs, (of_product, of_current, of_previous, of_rhs) = terms
        rows = self.num_rows
        out = target[: self.num_rows]
        if previous is rhs:
            of_previous, of_rhs = 0.0, of_previous + of_rhs
        # A panel that is also the target must be read first.
        if target is previous and previous is not rhs:
            out.mul_(of_previous).add_(rhs[:rows], alpha=of_rhs)
        else:
            torch.mul(rhs[:rows], of_rhs, out=out)
            if of_previous:
                out.add_(previous[:rows], alpha=of_previous)
        if matrix.diagonal is not None:
            out.addcmul_(current[:rows], matrix.diagonal * of_product + of_current)
        elif of_current:
            out.add_(current[:rows], alpha=of_current)
        out.addcmul_(matrix.rows @ current, matrix.scale, value=of_product)
        self.executor.progress.advance()

    def segment_means(self, x: Tensor, weight: Tensor, segments: DeviceSegments) -> Tensor:
        return (segments.members @ (x[: self.num_rows] * weight)).div_(segments.mass)

    def add_segments(
        self, x: Tensor, a: float, weight: Tensor, segments: DeviceSegments, table: Tensor
    ) -> None:
        x[: self.num_rows].addcmul_(table.index_select(0, segments.of_row), weight, value=a)

    def measure(
        self,
        correction: Correction,
        segments: DeviceSegments,
        table: Tensor | None,
        weights: NoiseWeights,
    ) -> Array:
        _, source, gain, residual = correction
        rows = self.num_rows
        values = source[:rows] * gain
        if table is not None:
            values.add_(table.index_select(0, segments.of_row))
        # Squares could leave the range of single precision.
        size = values.double().square_().mul_(weights.size).sum(0)
        del values
        squares = residual[:rows].to(torch.float64, copy=True).square_()
        spread = (squares * weights.spread).sum(0)
        spike = squares.mul_(weights.spike).amax(0)
        return torch.stack([size, spread, spike]).numpy(force=True)

    def add_trees(
        self, correction: Correction, weight: Tensor, trees: DeviceTrees, share: float
    ) -> None:
        """Correct by `share` times each forest's sums of `weight * residual`."""
        target, source, gain, residual = correction
        rows = self.num_rows
        sums = (trees.restrict @ (residual[:rows] * weight)).mul_(trees.scale)
        if target is not source or gain != 1.0:
            torch.mul(source[:rows], gain, out=target[:rows])
        target[:rows].add_(trees.prolong @ sums, alpha=share)


class _OperatorParts(NamedTuple):
    """The arrays on the host in which the two kinds of operator differ.

    `members @ x` begins the right-hand side. For its solution z, the result is
    `of_row * z[place] + of_x * x`.
    """

    matrix: ScaledMatrix
    members: Csr
    place: Array
    of_row: Array
    of_x: Array


def _jacobi_parts(operator: JacobiOperator, dtype: DType) -> _OperatorParts:
    order = operator.system.topology.order
    rank = operator.system.topology.rank
    members = Csr(np.arange(order.size + 1, dtype=np.uint32), order, operator.input_scale)
    of_row = operator.output_scale.take(rank)
    return _OperatorParts(operator.matrix(dtype), members, rank, of_row, np.zeros(order.size))


def _schur_parts(operator: SchurOperator, dtype: DType) -> _OperatorParts:
    schur = operator._schur
    parts = operator._schur.elimination
    members = Csr(parts.members.indptr, parts.ids, operator._of_input)
    scales = operator._of_row.copy(), operator._of_x.copy()
    return _OperatorParts(schur.matrix(dtype), members, parts.place, *scales)


_PARTS: dict[type, Any] = {JacobiOperator: _jacobi_parts, SchurOperator: _schur_parts}


class _DeviceGraph(NamedTuple):
    """The part of an operator that does not depend on q, and so is copied once for each graph.

    `coarse` holds the rows of the unknowns, and `fine` those of any eliminated nodes.
    """

    coarse: SparseRows
    fine: SparseRows | None
    place: Tensor
    component: Tensor
    component_members: SparseRows


def _copy_graph(
    host: LocalOperator, parts: _OperatorParts, device: torch.device, dtype: DType
) -> _DeviceGraph:
    matrix = parts.matrix.csr
    count = host.num_rows
    component, mass = host.components
    one_each = Csr(np.arange(count + 1, dtype=np.uint32), component, csr.NO_WEIGHTS)
    return _DeviceGraph(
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

        parts: _OperatorParts = _PARTS[type(host)](host, dtype)
        system = host.system
        count = host.num_rows
        # A learned q makes a new operator at every step, and the copy of the graph outlasts those.
        layout = type(host), host.directed and host.transposed, system.weight_power
        graph = cache.get(
            ("device graph", device, dtype, layout), lambda: _copy_graph(host, parts, device, dtype)
        )
        self.directed = host.directed
        self.transposed = host.transposed
        self.num_rows = count
        self.work_rows = host.work_rows
        self.diagonal = column(host.diagonal)
        self.q = column(host.q)
        self.absorption_prob = column(host.absorption_prob)
        self.components = DeviceSegments(
            graph.component, graph.component_members, column(host.components.mass)
        )

        scale = column(parts.matrix.scale)
        loops = parts.matrix.diagonal
        self._matrix = DeviceMatrix(
            graph.coarse, scale[:count], column(loops) if loops.size else None
        )
        self._fine = None if graph.fine is None else DeviceMatrix(graph.fine, scale[count:])
        self._members = upload_rows(parts.members, device, dtype)
        self._place = graph.place
        parts.of_row[system.detached] = 0.0
        parts.of_x[system.detached] = system.teleport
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
        count = self.num_rows
        packed = self._members @ x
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

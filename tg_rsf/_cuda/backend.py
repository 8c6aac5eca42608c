"""Panels as tensors. Only `dot` and `largest` wait for the device, and the estimator uses neither.

There is no dense matrix product here, so neither autocast nor TF32 can lower the precision.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.backend import Backend, Correction, Terms
from .._runtime.arrays import SINGLE, Array, DType
from .._runtime.executor import Executor
from .sparse import SparseRows, upload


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
        self.num_rows, self.work_rows, self.dtype, self.width = num_rows, work_rows, dtype, width
        self.device, self.executor = device, executor

    def allocate(self, count: int) -> list[Tensor]:
        shape, dtype = (self.work_rows, self.width), torch_dtype(self.dtype)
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
        rows, out = self.num_rows, target[: self.num_rows]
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

    def add_trees(
        self, correction: Correction, weight: Tensor, trees: DeviceTrees, share: float
    ) -> None:
        """Correct by `share` times each forest's sums of `weight * residual`."""
        (target, source, gain, residual), rows = correction, self.num_rows
        sums = (trees.restrict @ (residual[:rows] * weight)).mul_(trees.scale)
        if target is not source or gain != 1.0:
            torch.mul(source[:rows], gain, out=target[:rows])
        target[:rows].add_(trees.prolong @ sums, alpha=share)

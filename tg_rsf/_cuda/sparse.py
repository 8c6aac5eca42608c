"""Sparse products on a device that give the same bits at every run.

On CUDA, neither `index_add_` nor torch's sparse layouts promise that. `embedding_bag` is a CSR
product by another name, in which one thread adds up each entry of the result, in order.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._runtime.arrays import Array, Csr, DType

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

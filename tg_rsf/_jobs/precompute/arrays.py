"""Read and write a user's array as a matrix, by runs of rows and a block of columns."""

import math
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._checks.features import as_features, check_finite
from ..._checks.files import check_path, is_path, is_sliced
from ..._checks.limits import MAX_MAGNITUDE
from ..._checks.tensors import as_tensor, counting_from, to_array
from ..._linalg.numba_backend import largest_magnitude
from ..._runtime import tuning
from ..._runtime.arrays import Array, DType
from ..._runtime.executor import Executor
from ..._runtime.files import as_if_writable

# Zarr decodes up to ten chunks at once, and holds each both packed and unpacked.
_CHUNKS_IN_FLIGHT = 20
# Turning another sparse format into CSR takes up to this many bytes for each stored entry.
_BYTES_TO_CONVERT = 48


class SlicedMatrix:
    """An array whose dimensions after the first count as one. It is touched only by slices.

    `overhead` is the memory that its own library may take to serve a run of rows.
    """

    def __init__(self, array: Any) -> None:
        self.array, self.shape = array, tuple(map(int, array.shape))
        self.num_rows, self.num_columns = self.shape[0], math.prod(self.shape[1:])
        self._inner, self._chunk_rows, self.overhead = max(math.prod(self.shape[2:]), 1), 1, 0
        chunks = getattr(array, "shards", None) or getattr(array, "chunks", None)
        if isinstance(chunks, tuple) and all(isinstance(size, int) for size in chunks):
            self._chunk_rows = min(chunks[0], tuning.VALUES_PER_RUN)
            count = math.prod(-(-size // c) for size, c in zip(self.shape, chunks, strict=True))
            in_flight = min(2 * count, _CHUNKS_IN_FLIGHT) * math.prod(chunks)
            run = min(self._chunk_rows, self.num_rows) * self.num_columns
            self.overhead = in_flight * array.dtype.itemsize + 2 * run * array.dtype.itemsize

    def runs(self, columns: slice, count: int | None = None) -> Iterator[slice]:
        """Cut the rows, or `count` of them, into runs. Whole chunks are decoded only once."""
        count = self.num_rows if count is None else count
        width = columns.stop - columns.start + 2 * (self._inner - 1)
        step = max(tuning.VALUES_PER_RUN // width // self._chunk_rows, 1) * self._chunk_rows
        for first in range(0, count, step):
            yield slice(first, min(first + step, count))

    def _cover(self, rows: Any, columns: slice) -> tuple[Any, slice]:
        """Return an index of the array that covers the columns, and their place within it."""
        first, end = columns.start // self._inner, -(-columns.stop // self._inner)
        within = slice(columns.start - first * self._inner, columns.stop - first * self._inner)
        return (rows, slice(first, end)) if len(self.shape) > 1 else rows, within

    def _fetch(self, index: Any) -> Tensor:
        values = self.array[index]
        if isinstance(values, np.ndarray) and _suits_torch(values):
            return torch.from_numpy(as_if_writable(values))
        return as_tensor(values, "x").detach().cpu()

    def read(self, rows: Any, columns: slice) -> Tensor:
        """Return the values of a run of rows, or of rising ids. They may be the user's memory."""
        if not isinstance(rows, slice) and isinstance(self.array, Tensor):
            rows = torch.from_numpy(rows.astype(np.int64))
        index, within = self._cover(rows, columns)
        values = self._fetch(index)
        return values.reshape(len(values), -1)[:, within]

    def write(self, rows: slice, columns: slice, values: Tensor) -> None:
        index, within = self._cover(rows, columns)
        if within.start or within.stop % self._inner:
            whole = self._fetch(index).reshape(len(values), -1).clone()
            whole[:, within], values = values, whole
        values = values.reshape(len(values), *(-1, *self.shape[2:])[: len(self.shape) - 1])
        self.array[index] = values if isinstance(self.array, Tensor) else values.numpy()


def _suits_torch(array: Array) -> bool:
    """Whether torch can view the array, and cast it in one pass with no copy before."""
    is_plain = array.dtype.isnative and array.flags.aligned and array.size > 0
    return is_plain and all(step >= 0 and step % array.itemsize == 0 for step in array.strides)


def torch_dtype(array: Any, name: str) -> torch.dtype:
    if isinstance(array, Tensor):
        return array.dtype
    return as_tensor(np.empty(0, array.dtype), name).dtype


class Features(SlicedMatrix):
    """The user's x. `dtype` and `device` are those that `smooth` would give its result."""

    def __init__(self, x: Any) -> None:
        self.path = check_path(x, "x") if is_path(x) else None
        self.device, copied = x.device if isinstance(x, Tensor) else torch.device("cpu"), 0
        dtype = x.dtype if isinstance(x, Tensor) else None
        if self.path:
            x = _map_file(self.path)
        elif isinstance(x, Tensor) and x.layout != torch.strided and x.dim() == 2:
            entries = x.detach().to_sparse_coo().coalesce().cpu()
            values = to_array(entries.values())
            values = values.astype(np.float32) if values.dtype == np.float16 else values
            x = scipy.sparse.coo_array((values, entries.indices().numpy()), tuple(x.shape))
        if scipy.sparse.issparse(x) and x.ndim == 2:
            copied, x = _BYTES_TO_CONVERT * x.nnz * (x.format != "csr"), x.tocsr()
        elif not (is_sliced(x) and x.shape) or scipy.sparse.issparse(x):
            is_dense = isinstance(x, Tensor) and x.layout == torch.strided
            x = as_tensor(x, "x").detach() if is_dense and x.dim() else as_features(x)
            copied = 0 if is_dense else x.nbytes
        super().__init__(x)
        self.overhead += copied
        dtype = dtype or torch_dtype(x, "x")
        self.dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()

    def values(self, rows: Any, columns: slice, dtype: DType) -> Array:
        """Return the checked values of a run of rows, or of rising ids."""
        count = rows.stop - rows.start if isinstance(rows, slice) else rows.size
        out = np.empty((count, columns.stop - columns.start), dtype)
        self._copy(rows, columns, out)
        return out

    def _copy(self, rows: Any, columns: slice, out: Array) -> float:
        """Copy values into the contiguous `out`, check them, and return their largest magnitude."""
        torch.from_numpy(out).copy_(self.read(rows, columns))
        peak = largest_magnitude(out, Executor())
        if not peak < MAX_MAGNITUDE:
            # The worst row is read again whole, so that the error gives its place in the user's x.
            place = int(np.abs(out).max(axis=1).argmax())
            row = rows.start + place if isinstance(rows, slice) else int(rows[place])
            whole = to_array(self._fetch(slice(row, row + 1)))
            with counting_from(row):
                check_finite(whole, peak, whole.shape)
        return peak

    def block(self, columns: slice, dtype: DType, executor: Executor) -> tuple[Array, float]:
        """Return some columns of all rows, and their largest magnitude."""
        out, peak = np.empty((self.num_rows, columns.stop - columns.start), dtype), 0.0
        for rows in self.runs(columns):
            executor.check()
            peak = max(peak, self._copy(rows, columns, out[rows]))
        return out, peak


def _map_file(path: Path) -> Array:
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (ValueError, IsADirectoryError, SyntaxError, TokenError) as error:
        raise ValueError(
            f"'x' is '{path}', which is not a whole .npy file of numbers ({error}). Write it with "
            "numpy.save, or open another format with its own library and pass the array."
        ) from error
    return np.asarray(array)

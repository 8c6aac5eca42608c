"""Read and write a user's array as a matrix, by runs of rows and a block of columns.

An array may be far larger than memory, and its library may decode whole chunks to serve a slice. So
runs are short, follow the chunks, and each array states the memory that serving one takes.
"""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise, product
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._checks.limits import MAX_MAGNITUDE
from ..._checks.options import check_path, is_path, is_sliced
from ..._checks.tensors import as_features, as_tensor, check_finite, counting_from, to_array
from ..._linalg.backend import largest_magnitude
from ..._runtime.arrays import Array, DType
from ..._runtime.executor import Executor
from ..._runtime.files import as_if_writable, map_npy, require_disk, scratch_array

# A run of rows has about this many values: few enough for the cache, and for a budget's reserve.
VALUES_PER_RUN = 1 << 18
# Zarr decodes up to this many chunks at once.
_CHUNKS_IN_FLIGHT = 10
# A chunk may be held as it was stored or given, as it is unpacked or computed, and as it is passed
# on.
_COPIES_OF_A_CHUNK = 3
# Turning another sparse format into CSR takes up to this many bytes for each stored entry.
_BYTES_TO_CONVERT = 48


def _ceil_div(size: int, part: int) -> int:
    return -(-size // part)


class SlicedMatrix:
    """An array whose dimensions after the first count as one. It is touched only by slices.

    `chunks` is the shape of the pieces that its own library handles whole, if it has any, and
    `overhead` the memory that this takes for a run of rows.
    """

    def __init__(self, array: Any, chunks: Any) -> None:
        self.array = array
        self.shape = tuple(map(int, array.shape))
        self.num_rows = self.shape[0]
        self.num_columns = math.prod(self.shape[1:])
        self._inner = max(math.prod(self.shape[2:]), 1)
        self._has_chunks = isinstance(chunks, tuple) and all(isinstance(c, int) for c in chunks)
        self._chunk_rows = self._chunk_columns = 1
        self.overhead = 0
        if self._has_chunks:
            self._chunk_rows = min(chunks[0], VALUES_PER_RUN)
            self._chunk_columns = math.prod(chunks[1:2]) * self._inner
            self.overhead = self._values_in_flight(chunks) * array.dtype.itemsize

    def _values_in_flight(self, chunks: tuple[int, ...]) -> int:
        down, *across = map(_ceil_div, self.shape, chunks)
        # A run that is shorter than a chunk may still straddle two.
        straddles = chunks[0] > self._chunk_rows and chunks[0] % self._chunk_rows > 0
        down = min(down, _ceil_div(self._rows_per_run(1), chunks[0]) + straddles)
        count = min(down * math.prod(across), _CHUNKS_IN_FLIGHT)
        run = min(self._chunk_rows, self.num_rows) * self.num_columns
        return _COPIES_OF_A_CHUNK * count * math.prod(chunks) + 2 * run

    def _rows_per_run(self, num_columns: int) -> int:
        width = max(num_columns + 2 * (self._inner - 1), self._chunk_columns)
        return max(VALUES_PER_RUN // width // self._chunk_rows, 1) * self._chunk_rows

    def runs(self, columns: slice) -> Iterator[slice]:
        """Cut the rows into runs. Whole chunks are decoded only once."""
        step = self._rows_per_run(columns.stop - columns.start)
        for first in range(0, self.num_rows, step):
            yield slice(first, min(first + step, self.num_rows))

    def runs_of_ids(self, ids: Array, columns: slice) -> list[slice]:
        """Cut rising ids into parts that take no more memory to read than a run of rows."""
        step = self._rows_per_run(columns.stop - columns.start)
        # Each id may cost a whole chunk, so where there are chunks a part stays within one run.
        run_of_id = (ids if self._has_chunks else np.arange(ids.size)) // step
        firsts = np.unique(run_of_id, return_index=True)[1].tolist()
        return [slice(first, end) for first, end in pairwise([*firsts, ids.size])]

    def _cover(self, rows: Any, columns: slice) -> tuple[Any, slice]:
        """Return an index of the array that covers the columns, and their place within it."""
        first = columns.start // self._inner
        end = _ceil_div(columns.stop, self._inner)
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
            whole[:, within] = values
            values = whole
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


def _sliceable(x: Any) -> tuple[Any, int]:
    """Return x in a form that can be read by slices, and the bytes that making it took."""
    if isinstance(x, Tensor) and x.layout != torch.strided and x.dim() == 2:
        entries = x.detach().to_sparse_coo().coalesce().cpu()
        values = to_array(entries.values())
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        x = scipy.sparse.coo_array((values, entries.indices().numpy()), tuple(x.shape))
    if scipy.sparse.issparse(x) and x.ndim == 2:
        return x.tocsr(), 0 if x.format == "csr" else _BYTES_TO_CONVERT * x.nnz
    if is_sliced(x) and x.shape and not scipy.sparse.issparse(x):
        if any(map(math.isnan, x.shape)):
            raise ValueError("'x' has chunks of unknown size. Call 'x.compute_chunk_sizes()'.")
        return x, 0
    if isinstance(x, Tensor) and x.layout == torch.strided and x.dim():
        return as_tensor(x, "x").detach(), 0
    x = as_features(x)
    return x, x.nbytes


def _is_lazy(array: Any) -> bool:
    """Whether this is a Dask array, or another library's wrapper around one."""
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


class Features(SlicedMatrix):
    """The user's x. `dtype` and `device` are those that `smooth` would give its result.

    `bytes_to_compute` is the memory that `compute_into` takes while it runs.
    """

    def __init__(self, x: Any) -> None:
        self.path = check_path(x, "x") if is_path(x) else None
        array, copied = _sliceable(_map_file(self.path) if self.path else x)
        super().__init__(array, getattr(array, "chunks", None))
        self.overhead += copied
        self.device = x.device if isinstance(x, Tensor) else torch.device("cpu")
        dtype = torch_dtype(x if isinstance(x, Tensor) else array, "x")
        self.dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
        self.bytes_to_compute = 0
        if _is_lazy(array):
            largest = math.prod(map(max, array.chunks)) * array.dtype.itemsize
            self.bytes_to_compute = _COPIES_OF_A_CHUNK * largest

    def sources(self) -> list[Any]:
        """Return the arrays that the features are read from."""
        if not _is_lazy(self.array):
            return [self.array]
        inputs = (getattr(task, "value", task) for task in self.array.__dask_graph__().values())
        return [array for array in inputs if is_sliced(array)]

    def compute_into(self, folder: Path) -> None:
        """Compute a lazy array into a scratch file, as every slice would compute its chunks anew.

        The chunks go one at a time, since Dask's own scheduling knows of no limit on memory.
        """
        lazy = self.array
        if not _is_lazy(lazy):
            return
        way_out = "Free some space, or pass the Zarr, HDF5 or NumPy array that it is made from."
        require_disk(folder, lazy.nbytes, "Computing the Dask array 'x'", way_out)
        array = scratch_array(folder, lazy.size, lazy.dtype).reshape(self.shape)
        bounds = [pairwise(accumulate(sizes, initial=0)) for sizes in lazy.chunks]
        for chunk in product(*bounds):
            index = tuple(slice(first, end) for first, end in chunk)
            array[index] = np.asarray(lazy[index])
        self.array = array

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
        out = np.empty((self.num_rows, columns.stop - columns.start), dtype)
        peak = 0.0
        for rows in self.runs(columns):
            executor.check()
            peak = max(peak, self._copy(rows, columns, out[rows]))
        return out, peak


def _map_file(path: Path) -> Array:
    try:
        if path.is_dir():
            raise ValueError("it is a folder")
        array = map_npy(path)
    except (ValueError, SyntaxError, TokenError) as error:
        raise ValueError(
            f"'x' is '{path}', which is not a whole .npy file of numbers ({error}). Write it with "
            "numpy.save, or open another format with its own library and pass the array."
        ) from error
    return np.asarray(array)

"""Where results go: new tensors, the user's arrays, or files that appear only when whole."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.files import check_new_path, is_path, is_sliced
from ..._linalg.numba_backend import largest_magnitude
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from ..._runtime.files import delete_abandoned_drafts, draft_of, require_disk, reserve, sync
from .arrays import Features, SlicedMatrix, torch_dtype

_IN_NUMPY = {torch.float16: np.float16, torch.float32: np.float32, torch.float64: np.float64}
_FLOATS = (*_IN_NUMPY, torch.bfloat16)
# Such a file may hold the features and much else, and its own library could not read ours.
_OTHER_FORMATS = {".h5", ".hdf5", ".h5ad", ".zarr", ".npz", ".pt", ".pth", ".csv", ".parquet"}


class Result(SlicedMatrix):
    """An array that is filled a block of columns at a time."""

    def store(self, columns: slice, values: Array, nodes: Array | None, executor: Executor) -> None:
        """Round the rows of `values` that `nodes` picks, or all of them, and write them."""
        for rows in self.runs(columns):
            executor.check()
            self.store_rows(rows, columns, values[rows if nodes is None else nodes[rows]])

    def store_rows(self, rows: slice, columns: slice, values: Array) -> None:
        dtype = torch_dtype(self.array, "out")
        if not (peak := largest_magnitude(values, Executor())) <= torch.finfo(dtype).max:
            raise ValueError(
                f"The result reaches {peak:.3g}, which {dtype} cannot hold. Pass a wider 'dtype', "
                "or scale 'x' down."
            )
        self.write(rows, columns, torch.from_numpy(values).to(dtype))


def _check_dtype(dtype: Any) -> torch.dtype:
    try:
        found = dtype if isinstance(dtype, torch.dtype) else torch_dtype(np.empty(0, dtype), "")
    except TypeError:
        found = None
    if found not in _FLOATS:
        raise TypeError(f"'dtype' is {dtype!r}. Pass torch's or NumPy's float16, 32 or 64.")
    return found


def _check_array(out: Any, shape: tuple[int, ...], dtype: torch.dtype | None) -> torch.dtype:
    is_tensor = isinstance(out, Tensor) and out.layout == torch.strided and not out.requires_grad
    is_array = is_sliced(out) and hasattr(out, "__setitem__") and not hasattr(out, "nnz")
    is_locked = (
        not getattr(getattr(out, "flags", None), "writeable", True)
        or getattr(out, "read_only", False)
        or getattr(getattr(out, "file", None), "mode", None) == "r"
    )
    if is_locked or not (is_tensor or is_array) or hasattr(out, "dask"):
        raise TypeError(
            f"'out' is a {type(out).__name__} that cannot be written. Pass the path of a .npy "
            "file, or a dense array that is open for writing and does not require grad."
        )
    own = torch_dtype(out, "out")
    if tuple(out.shape) != shape or own not in _FLOATS or dtype not in (None, own):
        raise ValueError(
            f"'out' has shape {[*out.shape]} and holds {out.dtype}. Pass an array of shape "
            f"{[*shape]} that holds {dtype or 'floats'}."
        )
    return own


def _home(array: Any) -> Any:
    """Return what names the file or dataset behind an array, if there is one."""
    if hasattr(array, "store_path"):
        return str(array.store_path)
    if hasattr(getattr(array, "file", None), "filename"):
        return os.path.realpath(array.file.filename), array.name
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    name = getattr(array, "filename", None)
    return name and os.path.realpath(name)


def _viewed(array: Any) -> Any:
    """Return a NumPy view of a tensor's memory, if it is on the CPU."""
    if not (isinstance(array, Tensor) and array.is_cpu):
        return array
    return array.view(getattr(torch, f"int{8 * array.element_size()}")).numpy()


def _overlap(a: Any, b: Any) -> bool:
    if isinstance(a, Path) or isinstance(b, Path):
        # A new file takes the place of the old one, which stays readable while it is mapped.
        return isinstance(a, Path) and isinstance(b, Path) and a == b
    a, b = _viewed(a), _viewed(b)
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.data_ptr() == b.data_ptr()
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        if np.shares_memory(a, b):
            return True
        # Parts of one mapping that share no memory, such as `stack[0]` and `stack[1]`, are apart.
        if _owner(a) is _owner(b):
            return False
    return a is b or (_home(a) is not None and _home(a) == _home(b))


def _owner(array: Any) -> Any:
    while isinstance(array, np.ndarray) and array.base is not None:
        array = array.base
    return array


class Destinations:
    """The checked `out` and `dtype`. `overhead` is the memory that writing the results takes."""

    def __init__(
        self, out: Any, dtype: Any, count: int | None, shape: tuple[int, ...], x: Features
    ) -> None:
        """`count` is the number of results in the list, or `None` for a single one."""
        given = None if dtype is None else _check_dtype(dtype)
        self._shape, self._device = shape, x.device
        self._outs = [
            check_new_path(place, "out") if is_path(place) else place
            for place in _as_list(out, count)
        ]
        self.dtypes, self.overhead, self.in_memory = [], 0, 0
        self.paths = [place for place in self._outs if isinstance(place, Path)]
        for place in self._outs:
            if place is None or isinstance(place, Path):
                self.dtypes.append(given or x.dtype)
            else:
                self.dtypes.append(_check_array(place, shape, given))
                self.overhead = max(self.overhead, SlicedMatrix(place).overhead)
        places = [place for place in (x.array, *self._outs) if place is not None]
        if any(_overlap(a, b) for a, b in combinations(places, 2)):
            raise ValueError(
                "'out' shares memory or a file with 'x' or with another result, which a failure "
                "would leave half overwritten. Pass an array or a path of its own for each."
            )
        size = math.prod(shape) * (given or x.dtype).itemsize
        self.in_memory = size * sum(place is None for place in self._outs)
        self._check_files(given or x.dtype, size)

    def _check_files(self, dtype: torch.dtype, size: int) -> None:
        on_disk: Counter[int] = Counter()
        for path in self.paths:
            if dtype not in _IN_NUMPY:
                raise ValueError(f"'out' is a .npy file, which cannot hold {dtype}. Set 'dtype'.")
            if path.exists() and not path.is_file():
                raise ValueError(f"'out' is '{path}', which is not a file. Pass a file's path.")
            if path.suffix.lower() in _OTHER_FORMATS:
                raise ValueError(
                    f"'out' is '{path}', but a path is always written as a .npy file. Name it so, "
                    "or create an array with that format's own library and pass the array."
                )
            delete_abandoned_drafts(path)
            disk = path.parent.stat().st_dev
            on_disk[disk] += size
            way_out = "Free some space, or pass 'nodes' or a narrower 'dtype'."
            require_disk(path.parent, on_disk[disk], "'out'", way_out)

    @contextmanager
    def open(self) -> Iterator[list[Result]]:
        """Yield the arrays to fill. If all goes well, `finished` then has what the user gets."""
        with ExitStack() as stack:
            drafts = {path: stack.enter_context(draft_of(path)) for path in self.paths}
            results: list[Result] = []
            # Windows neither renames nor deletes a file that is still mapped.
            stack.callback(results.clear)
            for place, dtype in zip(self._outs, self.dtypes, strict=True):
                if place is None:
                    place = torch.empty(self._shape, dtype=dtype, device=self._device)
                elif isinstance(place, Path):
                    place = _new_file(drafts[place], self._shape, dtype)
                results.append(Result(place))
            del place
            yield results
            self.finished = [result.array for result in results]
            for k, place in enumerate(self._outs):
                if isinstance(place, Path):
                    self.finished[k].flush()
                    self.finished[k] = results[k].array = None
                    sync(drafts[place])
            for k, place in enumerate(self._outs):
                if isinstance(place, Path):
                    self.finished[k] = np.load(drafts[place].replace(place), mmap_mode="r")


def _as_list(out: Any, count: int | None) -> list[Any]:
    if out is None:
        return [None] * (count or 1)
    given = len(out) if isinstance(out, list | tuple) else None
    if given != count:
        wanted = "one path or array" if count is None else f"a list of {count} paths or arrays"
        raise ValueError(f"'out' does not match the results. Pass {wanted}.")
    return [out] if count is None else list(out)


def _new_file(path: Path, shape: tuple[int, ...], dtype: torch.dtype) -> Array:
    array = np.lib.format.open_memmap(path, "w+", _IN_NUMPY[dtype], shape)
    with path.open("r+b") as file:
        reserve(file, path.stat().st_size)
    return array

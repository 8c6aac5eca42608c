"""Where results go: new tensors, the user's arrays, or files that appear only when whole.

Every destination is checked before the work starts. None may cost the user the features: an array
is written in place, so it must lie apart from them, and their file gives way only to a whole
result.
"""

import math
import os
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import combinations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._checks.options import check_new_path, is_path, is_sliced
from ..._linalg.backend import largest_magnitude
from ..._runtime import files
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor
from .arrays import Features, SlicedMatrix, torch_dtype

_IN_NUMPY = {torch.float16: np.float16, torch.float32: np.float32, torch.float64: np.float64}
_FLOATS = (*_IN_NUMPY, torch.bfloat16)
# Such a file may hold the features and much else, and its own library could not read ours.
_OTHER_FORMATS = {".h5", ".hdf5", ".h5ad", ".zarr", ".npz", ".pt", ".pth", ".csv", ".parquet"}
# A draft holds the result and, on Windows, the file that it replaces.
_NEWER = "newer.npy"
_OLDER = "older.npy"
_WAY_TO_ROOM = "Free some space, or pass 'nodes' or a narrower 'dtype'."


class Result(SlicedMatrix):
    """An array that is filled a block of columns at a time."""

    def __init__(self, array: Any) -> None:
        # Zarr reads a shard's chunks one by one, but can only write the shard whole.
        shards = getattr(array, "shards", None)
        super().__init__(array, shards or getattr(array, "chunks", None))
        self._dtype = torch_dtype(array, "out")

    def store(self, columns: slice, values: Array, nodes: Array | None, executor: Executor) -> None:
        """Round the rows of `values` that `nodes` picks, or all of them, and write them."""
        for rows in self.runs(columns):
            executor.check()
            self.store_rows(rows, columns, values[rows if nodes is None else nodes[rows]])

    def store_rows(self, rows: slice, columns: slice, values: Array) -> None:
        if not (peak := largest_magnitude(values, Executor())) <= torch.finfo(self._dtype).max:
            raise ValueError(
                f"The result reaches {peak:.3g}, which {self._dtype} cannot hold. Pass a wider "
                "'dtype', or scale 'x' down."
            )
        self.write(rows, columns, torch.from_numpy(values).to(self._dtype))


class Destinations:
    """The checked `out` and `dtype`.

    `overhead` is the memory that writing the results takes, and `in_memory` that of new tensors.
    """

    def __init__(
        self, out: Any, dtype: Any, count: int | None, x: Features, nodes: Array | None
    ) -> None:
        """`count` is the number of results in the list, or `None` for a single one."""
        given = None if dtype is None else _check_dtype(dtype)
        self.shape = (x.num_rows if nodes is None else nodes.size, *x.shape[1:])
        self._device = x.device
        self._outs = [
            check_new_path(place, "out") if is_path(place) else place
            for place in _as_list(out, count)
        ]
        self.paths = [place for place in self._outs if isinstance(place, Path)]
        self.dtypes = []
        self.overhead = 0
        for place in self._outs:
            if place is None or isinstance(place, Path):
                self.dtypes.append(given or x.dtype)
            else:
                self.dtypes.append(_check_array(place, self.shape, given))
                self.overhead = max(self.overhead, Result(place).overhead)
        _check_apart([place for place in self._outs if place is not None], x, nodes is None)
        size = math.prod(self.shape) * (given or x.dtype).itemsize
        self.in_memory = size * sum(place is None for place in self._outs)
        _check_files(self.paths, given or x.dtype, size)

    @contextmanager
    def open(self) -> Iterator[list[Result]]:
        """Yield the arrays to fill. If all goes well, the files then take their names."""
        with ExitStack() as stack:
            drafts = {
                path: stack.enter_context(files.draft_of(path, partial(_discard, path)))
                for path in self.paths
            }
            results: list[Result] = []
            try:
                for place, dtype in zip(self._outs, self.dtypes, strict=True):
                    results.append(Result(self._array_for(place, dtype, drafts)))
                yield results
                for k, place in enumerate(self._outs):
                    if isinstance(place, Path):
                        results[k].array.flush()
                    else:
                        self._outs[k] = results[k].array
            finally:
                # Windows neither renames nor deletes a file that is still mapped, and a traceback
                # or a dismissed thread may hold on to the results.
                for result in results:
                    result.array = None
            for path, draft in drafts.items():
                with files.explaining_full_disk(path.parent, "'out'", _WAY_TO_ROOM):
                    files.sync(draft / _NEWER)
            _publish(drafts)

    def finished(self) -> list[Any]:
        """Return what the user gets, once `open` has ended."""
        return [files.map_npy(out) if isinstance(out, Path) else out for out in self._outs]

    def _array_for(self, place: Any, dtype: torch.dtype, drafts: dict[Path, Path]) -> Any:
        if place is None:
            return torch.empty(self.shape, dtype=dtype, device=self._device)
        if not isinstance(place, Path):
            return place
        path = drafts[place] / _NEWER
        with files.explaining_full_disk(place.parent, "'out'", _WAY_TO_ROOM):
            array = np.lib.format.open_memmap(path, "w+", _IN_NUMPY[dtype], self.shape)
            with path.open("r+b") as file:
                files.reserve(file, path.stat().st_size)
        return array


def _publish(drafts: dict[Path, Path]) -> None:
    """Give each finished file its name, or else another one, so that the work is not lost."""
    failures = []
    for path, draft in drafts.items():
        try:
            files.replace_file(draft / _NEWER, path, draft / _OLDER)
        except PermissionError:
            kept = (draft / _NEWER).rename(draft.with_suffix(".npy"))
            failures.append(f"'{path}' could not be replaced, so its result is in '{kept}'.")
    if failures:
        raise PermissionError(f"{' '.join(failures)} Close what has it open, and rename that file.")


def _discard(path: Path, draft: Path) -> None:
    """Delete a draft. If it ended between moving the older file aside and its own in, undo that."""
    if (draft / _OLDER).exists() and not path.exists() and (draft / _NEWER).exists():
        (draft / _OLDER).rename(path)
    files.delete_draft(draft)


# --- Each destination by itself -----------------------------------------------------------------


def _as_list(out: Any, count: int | None) -> list[Any]:
    if out is None:
        return [None] * (count or 1)
    given = len(out) if isinstance(out, list | tuple) else None
    if given != count:
        wanted = "one path or array" if count is None else f"a list of {count} paths or arrays"
        raise ValueError(f"'out' does not match the results. Pass {wanted}.")
    return [out] if count is None else list(out)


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
    if is_tensor and out.is_inference() and not torch.is_inference_mode_enabled():
        raise TypeError(
            "'out' was made in inference mode, and cannot be written outside it. Make the call "
            "under torch.inference_mode() too, or pass 'out.clone()'."
        )
    if getattr(_memmap_behind(out), "mode", None) == "c":
        raise TypeError(
            "'out' is a memmap of mode 'c', whose changes never reach its file. Open it with mode "
            "'r+', or pass the file's path."
        )
    own = torch_dtype(out, "out")
    if tuple(out.shape) != shape or own not in _FLOATS or dtype not in (None, own):
        raise ValueError(
            f"'out' has shape {[*out.shape]} and holds {out.dtype}. Pass an array of shape "
            f"{[*shape]} that holds {dtype or 'floats'}."
        )
    return own


def _check_files(paths: list[Path], dtype: torch.dtype, size: int) -> None:
    on_disk: Counter[int] = Counter()
    for path in paths:
        if dtype not in _IN_NUMPY:
            raise ValueError(f"'out' is a .npy file, which cannot hold {dtype}. Set 'dtype'.")
        if path.exists() and not path.is_file():
            raise ValueError(f"'out' is '{path}', which is not a file. Pass a file's path.")
        if path.suffix.lower() in _OTHER_FORMATS:
            raise ValueError(
                f"'out' is '{path}', but a path is always written as a .npy file. Name it so, "
                "or create an array with that format's own library and pass the array."
            )
        files.check_writable(path, "out")
        if files.is_held_open(path):
            raise PermissionError(
                f"'out' is '{path}', which Windows cannot replace while it is open or mapped. "
                "Delete the arrays that numpy.load mapped from it, or pass another path."
            )
        files.discard_dead_drafts(path, partial(_discard, path))
        disk = path.parent.stat().st_dev
        on_disk[disk] += size
        files.require_disk(path.parent, on_disk[disk], "'out'", _WAY_TO_ROOM)


# --- Destinations and features together ---------------------------------------------------------


class _Home(NamedTuple):
    """The file or store that holds an array, and its place in there if that holds several."""

    file: Hashable
    place: Hashable = None


def _check_apart(outs: list[Any], x: Features, has_all_rows: bool) -> None:
    pairs = [*combinations(outs, 2)]
    for out, source in product(outs, x.sources()):
        # A new file takes the old one's place in one step, and that stays readable while mapped.
        is_allowed = isinstance(out, Path) and has_all_rows and _has_shape(out, x.shape)
        if not is_allowed:
            pairs.append((out, source))
    if any(_overlap(a, b) for a, b in pairs):
        raise ValueError(
            "'out' shares memory or a file with 'x' or with another result, which it would "
            "destroy. Pass an array or a path of its own for each. Only a result for all nodes and "
            "columns may replace the .npy file of 'x', by its path."
        )


def _has_shape(path: Path, shape: tuple[int, ...]) -> bool:
    """Whether this is a `.npy` file of that shape."""
    with suppress(OSError, ValueError):
        return path.is_file() and files.map_npy(path).shape == shape
    return False


def _overlap(a: Any, b: Any) -> bool:
    a, b = _viewed(a), _viewed(b)
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.data_ptr() == b.data_ptr()
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        if np.shares_memory(a, b):
            return True
        # Parts of one mapping that share no memory, such as `stack[0]` and `stack[1]`, are apart.
        if _owner(a) is _owner(b):
            return False
    ours, theirs = _home(a), _home(b)
    if ours is None or theirs is None:
        return a is b
    # A path stands for all that its file holds.
    has_path = isinstance(a, Path) or isinstance(b, Path)
    return ours.file == theirs.file and (has_path or ours.place == theirs.place)


def _home(array: Any) -> _Home | None:
    if isinstance(array, Path):
        return _Home(_file_identity(array))
    if hasattr(array, "store") and hasattr(array, "path"):
        return _home_in_zarr(array)
    if hasattr(getattr(array, "file", None), "filename"):
        # HDF5's own ids are equal for one dataset, by whichever link it was opened.
        return _Home(_file_identity(array.file.filename), array.id)
    name = getattr(_memmap_behind(array), "filename", None)
    return _Home(_file_identity(name)) if name else None


def _home_in_zarr(array: Any) -> _Home:
    # Zarr 2 may keep the chunks apart from their description. Its stores have a `path`.
    store = getattr(array, "chunk_store", array.store)
    root: Any = getattr(store, "path", getattr(store, "root", None))
    if not is_path(root):
        # The store is in memory. Zarr 3 names it after the memory that its copies share.
        return _Home(str(store) if hasattr(array, "store_path") else id(store), array.path)
    if os.path.isfile(root):
        return _Home(_file_identity(root), array.path)
    return _Home(_file_identity(os.path.join(root, array.path)))


def _file_identity(path: Any) -> Hashable:
    """Return what is equal for all the names and links of one file or folder."""
    with suppress(OSError):
        status = os.stat(path)
        if not status.st_ino:
            # Windows may give the number of a file that is being written only through a handle.
            with open(path, "rb") as file:
                status = os.fstat(file.fileno())
        # Some network drives give every file the number zero.
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def _viewed(array: Any) -> Any:
    """Return a NumPy view of a tensor's memory, if it is on the CPU."""
    if not (isinstance(array, Tensor) and array.is_cpu):
        return array
    return array.view(getattr(torch, f"int{8 * array.element_size()}")).numpy()


def _memmap_behind(array: Any) -> Any:
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return array if isinstance(array, np.memmap) else None


def _owner(array: Any) -> Any:
    while isinstance(array, np.ndarray) and array.base is not None:
        array = array.base
    return array

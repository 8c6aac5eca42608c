"""Turn what users pass into tensors, and tensors into the arrays that the core reads.

Nothing is copied without need, so a result may be the caller's memory. Errors name the first bad
entry by its position, which `counting_from` shifts where an array is checked in chunks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import zip_longest
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch_geometric import EdgeIndex, Index
from torch_geometric.data import Data, HeteroData

from .._runtime.arrays import Array
from .._runtime.memory import require_memory
from .limits import MAX_MAGNITUDE

_TORCH_ONLY_FLOATS = (torch.bfloat16, torch.float8_e4m3fn, torch.float8_e5m2)
_ORIGIN: ContextVar[tuple[int, ...]] = ContextVar("origin", default=())


def refuse_torchscript(*_: Any) -> NoReturn:
    raise RuntimeError(
        "tg_rsf does not work with torch.jit.script or torch.jit.trace, as TorchScript cannot call "
        "its kernels. Use torch.export to store a model, or torch.compile to speed it up."
    )


def type_name(value: Any) -> str:
    """Name the value's type. Many libraries have a `Graph`, so that comes with its package."""
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    return f"{package}.{kind.__name__}" if "Graph" in kind.__name__ else kind.__name__


def as_tensor(value: Any, name: str, *, watched: bool = False) -> Tensor:
    """Return a dense tensor of real numbers. It may be the caller's memory: never write to it.

    Autograd cannot see edits to an array, so one that backward will read is `watched`, and copied.
    """
    if torch.jit.is_tracing():
        refuse_torchscript()
    if isinstance(value, (EdgeIndex, Index)):
        value = value.as_tensor()
    if scipy.sparse.issparse(value) or (
        isinstance(value, Tensor) and value.layout != torch.strided
    ):
        count = int(np.prod(tuple(value.shape), dtype=object))
        require_memory(8 * count, f"'{name}' as a dense tensor", "Pass fewer columns at a time.")
        value = value.to_dense() if isinstance(value, Tensor) else value.toarray()
    if not isinstance(value, Tensor):
        value = _from_array(value, name, watched or torch.compiler.is_compiling())
    if value.is_complex():
        raise TypeError(f"'{name}' is complex. Pass its real and imaginary parts separately.")
    return value


@torch.compiler.disable
def _from_array(value: Any, name: str, copy: bool) -> Tensor:
    if isinstance(value, (Data, HeteroData)):
        raise TypeError(
            f"'{name}' is a {type(value).__name__}. Pass one of its tensors, as in 'data.{name}'. "
            "The classes in tg_rsf.transforms take the whole object."
        )
    if name == "edge_index" and "Graph" in type(value).__name__:
        raise TypeError(
            f"'edge_index' is of the type {type_name(value)}, which tg_rsf does not read. Pass its "
            "adjacency matrix as a SciPy one. In igraph that is 'graph.get_adjacency_sparse()', "
            "with attribute='weight' if the edges have weights."
        )
    if np.ma.is_masked(value):
        raise ValueError(f"'{name}' has masked entries. Fill them first, as with '.filled(...)'.")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = _from_frame(value)
        elif copy:
            array = array.copy()
        # torch takes neither read-only memory, nor negative strides, nor foreign byte order.
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A"]))
    except (AttributeError, TypeError, ValueError) as error:
        way_out = "a data frame of numeric and boolean columns"
        if name == "edge_index":
            way_out = "for a table of edges between names, 'Graph.from_pandas(edges)'"
        raise TypeError(
            f"'{name}' is a {type_name(value)} that does not hold a block of numbers. "
            f"Pass a tensor, a NumPy array, or {way_out}."
        ) from error


def _from_frame(frame: Any) -> Array:
    """Convert a pandas frame or series of mixed or nullable numbers, with NaN for missing ones."""
    given = frame.dtypes if frame.ndim == 2 else [frame.dtype]
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in given]
    if not all(dtype.kind in "biuf" for dtype in dtypes):
        raise TypeError(f"The columns hold {', '.join(sorted(set(map(str, dtypes))))}.")
    if frame.isna().any(axis=None):
        return frame.to_numpy(np.result_type(np.float32, *dtypes), copy=True, na_value=np.nan)
    return frame.to_numpy(np.result_type(*dtypes), copy=True)


def refuse_own_index(value: Any, name: str) -> None:
    """Refuse a pandas object with ids where no graph is at hand to match them, as in a layer."""
    if hasattr(value, "iloc") and value.index.tolist() != list(range(len(value))):
        raise TypeError(
            f"'{name}' has an index of its own, which a constructor has no graph to match with. "
            f"Pass its rows in the order of the nodes, as in '{name}.loc[graph.ids].to_numpy()'."
        )


def to_array(tensor: Tensor) -> Array:
    """Return the values on the CPU. They may be the caller's memory."""
    return (tensor.float() if tensor.dtype in _TORCH_ONLY_FLOATS else tensor).numpy(force=True)


@contextmanager
def counting_from(*origin: int) -> Iterator[None]:
    """While a chunk is checked, give positions in the whole array, where it starts at `origin`."""
    token = _ORIGIN.set(origin)
    try:
        yield
    finally:
        _ORIGIN.reset(token)


def first_bad(values: Array, bad: Array) -> str:
    """Describe the first entry at which `bad` holds."""
    position = np.unravel_index(int(np.argmax(bad)), bad.shape)
    shifted = [int(i + start) for i, start in zip_longest(position, _ORIGIN.get(), fillvalue=0)]
    place = f" at {shifted}" if position else ""
    return f"{values[position].item()}{place}"


def as_features(x: Any, name: str = "x", *, watched: bool = False) -> Tensor:
    """Return a dense floating tensor with the nodes first, in the shape and dtype of the result."""
    if isinstance(x, tuple) and len(x) == 2 and isinstance(x[0], Tensor):
        raise TypeError(
            f"'{name}' is a pair, as for edges between two types of node. Smoothing needs edges "
            "within one type: apply it to those only, or to 'data.to_homogeneous()'."
        )
    tensor = as_tensor(x, name, watched=watched)
    if tensor.dim() == 0:
        raise ValueError(f"'{name}' is a single number. Pass a tensor with a row for each node.")
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def check_finite(
    matrix: Array, peak: float, shape: tuple[int, ...], name: str = "x", known: bool = False
) -> float:
    """Return `peak`, the largest magnitude of features or of `known` entries, if it is in range."""
    if peak < MAX_MAGNITUDE:
        return peak
    values = matrix.reshape(shape)
    found = f"'{name}' holds {first_bad(values, ~(np.abs(values) < np.float64(MAX_MAGNITUDE)))}"
    raise ValueError(
        f"{found}, which counts as known. Known entries must be finite and below "
        f"{MAX_MAGNITUDE:g}: mark it as unknown, or rescale the features."
        if known
        else f"{found}. Features must be finite and below {MAX_MAGNITUDE:g}: replace or rescale "
        "them, or fill gaps with tg_rsf.interpolate."
    )

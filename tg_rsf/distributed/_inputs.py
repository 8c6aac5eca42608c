"""Pass Dask arrays through the checks of one machine, a chunk at a time."""

import math
from typing import Any

import dask.array as da
import numpy as np
import torch
from distributed import Client
from torch import Tensor

from .._checks.options import is_path
from .._checks.tensors import as_features, as_tensor, counting_from
from .._graph import Graph
from .._problem import saved
from .._runtime.arrays import Array
from .._torch.convert import finite_matrix, overflow_error


def stand_in(value: Any, name: str) -> Any:
    """Replace a Dask array by a tensor of its shape and dtype that holds no data."""
    if not isinstance(value, da.Array):
        return value
    if math.isnan(value.size):
        raise ValueError(
            f"'{name}' has chunks of unknown size. Call '{name}.compute_chunk_sizes()' first."
        )
    dtype = as_tensor(np.empty(0, value.dtype), name).dtype
    return torch.empty(value.shape, dtype=dtype, device="meta")


def refuse_gradients(**tensors: Any) -> None:
    for name, tensor in tensors.items():
        if isinstance(tensor, Tensor) and tensor.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"'{name}' requires grad, but no gradient passes through a cluster. Detach it, "
                "or train on one machine."
            )


def opened_graph(client: Client, edge_index: Any) -> Any:
    """Map the saved graph at a path, which the workers must see too. Other forms pass through."""
    if not is_path(edge_index):
        return edge_index
    graph = Graph.load(edge_index)
    for worker, sees_it in client.run(saved.is_on_disk, graph._topology.origin).items():
        if not sees_it:
            raise FileNotFoundError(
                f"'edge_index' is the path '{edge_index}', where the worker {worker} does not find "
                "that graph. Copy it to the same path on each machine, or pass Graph.load(path) "
                "to send each worker a copy."
            )
    return graph


def checked_features(x: Any) -> Any:
    """Check the features' form, and return a tensor or a Dask array in the result's dtype."""
    model = as_features(stand_in(x, "x"))
    if not isinstance(x, da.Array):
        return model
    # NumPy has no bfloat16, which can be torch's default.
    dtype = {torch.float64: np.float64, torch.float16: np.float16}.get(model.dtype, np.float32)
    return x.astype(dtype)


def checked_matrix(chunk: Any, origin: tuple[int, ...]) -> tuple[Array, float]:
    """Return a chunk as a matrix, and its largest magnitude. Errors count from its `origin`."""
    with counting_from(*origin):
        return finite_matrix(as_features(chunk))


def checked_result(values: Array, dtype: Any) -> Array:
    """Return a chunk of the result in the features' dtype, and refuse one that overflows there."""
    with np.errstate(over="ignore"):
        out = values.astype(dtype, copy=False)
    if np.isinf(out).any():
        raise overflow_error(getattr(torch, out.dtype.name))
    return out


def origin_of(array: da.Array, index: tuple[int, ...]) -> tuple[int, ...]:
    """Return the position in the whole array of a chunk's first entry."""
    return tuple(sum(sizes[:k]) for sizes, k in zip(array.chunks, index, strict=True))

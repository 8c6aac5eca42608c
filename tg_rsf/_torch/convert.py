"""From tensors to the arrays that the methods read, and back.

The methods work in float32 or float64. A result goes back to the dtype and device of the features,
and is refused if that dtype cannot hold it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks.options import check_seed
from .._checks.tensors import check_finite, refuse_torchscript, to_array
from .._linalg.backend import largest_magnitude
from .._runtime.arrays import Array
from .._runtime.executor import Executor

F = TypeVar("F", bound=Callable[..., Any])


def as_matrix(x: Tensor) -> Array:
    """Return contiguous [N, F] in float32 or float64, which may be the caller's memory."""
    values = to_array(x if x.dtype == torch.float64 else x.float())
    return np.ascontiguousarray(values).reshape(len(values), math.prod(values.shape[1:]))


def finite_matrix(x: Tensor, name: str = "x") -> tuple[Array, float]:
    """Return `as_matrix(x)` and its largest magnitude, and refuse values that are not finite."""
    matrix = as_matrix(x)
    return matrix, check_finite(matrix, largest_magnitude(matrix, Executor()), x.shape, name)


def like_features(matrix: Array, x: Tensor, is_derivative: bool = False) -> Tensor:
    """Return the matrix as a tensor of the shape, dtype and device of `x`.

    Only a derivative may overflow, since a gradient scaler looks for `inf` there.
    """
    out = torch.from_numpy(matrix.reshape(x.shape))
    if x.dtype != out.dtype:
        out = out.to(x.dtype) if is_derivative else narrowed(out, x.dtype)
    return out if x.is_cpu else out.to(x.device)


def narrowed(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a result to the dtype of the features, and refuse one that half precision loses."""
    out = values.to(dtype)
    is_half = dtype in (torch.float16, torch.bfloat16) and dtype != values.dtype
    if is_half and out.isinf().any() and (out.isinf() & values.isfinite()).any():
        raise overflow_error(dtype)
    return out


def overflow_error(dtype: torch.dtype) -> ValueError:
    return ValueError(
        f"'x' is in {dtype}, and the result exceeds its largest number, "
        f"{torch.finfo(dtype).max:g}. A normalised result can be far larger at a hub than any "
        "input. Scale 'x' down, or pass it in a wider dtype."
    )


def seed_tensor(seed: Any, needed: bool = True) -> Tensor:
    """Return the seed as a signed 64-bit tensor. Without one, draw it only if it is `needed`."""
    checked = check_seed(seed)
    if checked is None and needed:
        return torch.randint(2**63 - 1, (), dtype=torch.int64, device="cpu")
    bits = checked or 0
    return torch.tensor(bits - (bits >> 63 << 64), dtype=torch.int64, device="cpu")


def on_device(values: Any, device: torch.device) -> Tensor:
    """Move float64 values to a device, as float32 if it lacks float64, as Apple's MPS does."""
    tensor = torch.as_tensor(values, device="cpu")
    if device.type != "mps":
        try:
            return tensor.to(device)
        except TypeError:
            pass
    return tensor.float().to(device)


def direction_shares(edge_index: Tensor, weight: Tensor | None, num_nodes: int) -> Tensor:
    """Return the share that each column's weight has in its edge's, under `directed=False`.

    An edge that is stored both ways gets the mean. A direction whose weight is zero is no edge,
    and leaves all to the other.
    """
    source, target = edge_index.long()
    pairs = source * num_nodes + target
    reverses = target * num_nodes + source
    shares = torch.where(torch.isin(reverses, pairs), 0.5, 1.0)
    if weight is None or weight.all():
        return shares
    edges = pairs[weight > 0]
    is_edge = torch.isin(pairs, edges)
    return torch.where(is_edge == torch.isin(reverses, edges), shares, is_edge)


def weight_dtype(*inputs: Any) -> torch.dtype:
    """Return float64 if one of the inputs has it, and otherwise torch's default."""
    is_double = any(getattr(x, "dtype", None) in (torch.float64, np.float64) for x in inputs)
    return torch.float64 if is_double else torch.get_default_dtype()


def not_scriptable(function: F) -> F:
    """Give TorchScript, which cannot call the kernels, an error that names its successor."""
    # `torch.jit.script` calls this hook first, also where it meets the function in a model.
    vars(function)["__prepare_scriptable__"] = refuse_torchscript
    return function

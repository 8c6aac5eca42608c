"""Node features."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.team import Team
from .._kernels.arrays import Array
from .._kernels.transfer import largest_bits
from .limits import MAX_MAGNITUDE
from .tensors import as_tensor, first_bad, to_array

_VALUES_PER_TASK = 1 << 20


def as_features(x: Any, name: str = "x") -> Tensor:
    """A dense floating tensor with the nodes first, in the shape and dtype of the result."""
    if isinstance(x, tuple) and len(x) == 2 and isinstance(x[0], Tensor):
        raise TypeError(
            f"'{name}' is a pair, as for edges between two types of node. Smoothing needs edges "
            "within one type: apply it to those only, or to 'data.to_homogeneous()'."
        )
    tensor = as_tensor(x, name)
    if tensor.dim() == 0:
        raise ValueError(f"'{name}' is a single number. Pass a tensor with a row for each node.")
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def as_matrix(x: Tensor) -> Array:
    """Features as contiguous [N, F] in float32 or float64. It may be the caller's memory."""
    values = to_array(x if x.dtype == torch.float64 else x.float())
    return np.ascontiguousarray(values).reshape(len(values), math.prod(values.shape[1:]))


def like_features(matrix: Array, x: Tensor) -> Tensor:
    """The inverse of `as_matrix`."""
    return torch.from_numpy(matrix.reshape(x.shape)).to(x.device, x.dtype)


def largest_magnitude(matrix: Array, team: Team) -> float:
    """NaN if there is one."""
    bits = matrix.reshape(-1).view(f"u{matrix.itemsize}")
    unsigned = bits.dtype.type((1 << 8 * matrix.itemsize - 1) - 1)
    peaks = [0]

    def scan(first: int) -> None:
        peaks.append(int(largest_bits(bits[first : first + _VALUES_PER_TASK], unsigned)))

    team.each(scan, range(0, bits.size, _VALUES_PER_TASK))
    return float(bits.dtype.type(max(peaks)).view(matrix.dtype))


def check_finite(matrix: Array, shape: tuple[int, ...], team: Team, name: str = "x") -> float:
    """Return the largest magnitude, if all are in range."""
    peak = largest_magnitude(matrix, team)
    if not peak < MAX_MAGNITUDE:
        values = matrix.reshape(shape)
        bad = ~(np.abs(values) < np.float64(MAX_MAGNITUDE))
        raise ValueError(
            f"'{name}' holds {first_bad(values, bad)}. Features must be finite and below "
            f"{MAX_MAGNITUDE:g}: replace or rescale them, or fill gaps with tg_rsf.interpolate."
        )
    return peak

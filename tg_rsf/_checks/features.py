"""Node features."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.arrays import Array
from .limits import MAX_MAGNITUDE
from .tensors import as_tensor, first_bad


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

"""Feed a function of columns from features that it would otherwise copy whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime import tuning
from ..._runtime.arrays import DOUBLE, SINGLE
from ..._runtime.executor import Executor
from .arrays import Features


def would_be_copied(x: Any) -> bool:
    """Whether x is a large matrix, with no gradient, that the kernels cannot read as it is."""
    if isinstance(x, Tensor) and x.is_cpu and x.layout == torch.strided and not x.requires_grad:
        is_usable = x.dtype in (torch.float32, torch.float64)
    elif isinstance(x, np.ndarray) and x.dtype.kind in "biuf" and not np.ma.isMaskedArray(x):
        is_usable = x.dtype in (SINGLE, DOUBLE) and x.flags.writeable
    else:
        return False
    return not is_usable and x.ndim == 2 and x.nbytes >= tuning.LEAST_BYTES_BY_COLUMNS


def map_columns(function: Callable[..., Any], x: Any, *arguments: Any) -> Any:
    """Return `function(x, *arguments)`, a tensor or a list, which must treat each column alone."""
    features, least = Features(x), tuning.LEAST_COLUMNS_AT_ONCE
    width = least * max(features.num_columns // (least * tuning.BLOCKS_OF_COLUMNS), 1)
    precision, results = DOUBLE if features.dtype == torch.float64 else SINGLE, list[Tensor]()
    for first in range(0, features.num_columns, width):
        columns = slice(first, min(first + width, features.num_columns))
        block = torch.from_numpy(features.block(columns, precision, Executor())[0])
        block = block.to(features.dtype)
        parts = function(block, *arguments)
        is_list = isinstance(parts, list)
        parts = parts if is_list else [parts]
        results = results or [part.new_empty(features.shape) for part in parts]
        for k, result in enumerate(results):
            result[:, columns] = parts[k]
        # The next block is read only once this one's memory is free.
        del block, parts
    return results if is_list else results[0]

"""The input of interpolation."""

import numbers
from typing import Any

import torch
from torch import Tensor

from .._core.adjacency import Adjacency
from .labels import masked_nodes
from .tensors import as_tensor, first_bad

_LEAST_DEGREE = 1e-240


def as_entry_mask(mask: Any, x: Tensor, name: str) -> Tensor:
    """Booleans that broadcast to `x`, from node ids, or booleans for each node or each entry."""
    chosen = as_tensor(mask, name).to(x.device)
    per_node = (len(x),) + (1,) * (x.dim() - 1)
    if chosen.dtype != torch.bool:
        if chosen.dim() != 1:
            raise TypeError(
                f"'{name}' has shape {list(chosen.shape)} and holds {chosen.dtype}. Pass "
                f"'{name}.bool()' for flags, or node ids in one dimension."
            )
        flags = torch.zeros(len(x), dtype=torch.bool, device=x.device)
        return flags.index_fill(0, masked_nodes(chosen, len(x), name), True).view(per_node)
    if chosen.shape == x.shape:
        return chosen
    if chosen.shape not in ((len(x),), (len(x), 1), per_node):
        raise ValueError(
            f"'{name}' has shape {list(chosen.shape)}, but the features have {list(x.shape)}. "
            "Pass a boolean for each node or for each entry, or node ids."
        )
    return chosen.reshape(per_node)


def check_degrees(adjacency: Adjacency) -> None:
    degree = adjacency.to_user_order(adjacency.degree)
    if (faint := (degree > 0) & (degree < _LEAST_DEGREE)).any():
        raise ValueError(
            f"'edge_weight' gives a degree of {first_bad(degree, faint)}, too small to divide by. "
            f"Set weights below {_LEAST_DEGREE:g} to zero, or scale them up."
        )


def check_fill_value(fill_value: Any) -> float:
    if isinstance(fill_value, bool) or not isinstance(fill_value, numbers.Real):
        raise TypeError(f"'fill_value' is {fill_value!r}. Pass a number, which may be NaN.")
    return float(fill_value)

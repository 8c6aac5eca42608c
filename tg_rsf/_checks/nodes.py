"""Arguments that pick some of the nodes: masks, and lists of ids."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric import Index

from .._runtime.arrays import Array
from .edges import check_ids
from .tensors import as_tensor, first_bad, to_array


def plain_tensor(tensor: Tensor) -> Tensor:
    """Return the tensor without PyG's wrapper, in a dtype that torch can compare and index."""
    tensor = tensor.as_tensor() if isinstance(tensor, Index) else tensor
    if tensor.dtype == torch.uint64:
        # The largest values would wrap round to -1, an unknown label.
        return torch.where(tensor.long() < 0, torch.iinfo(torch.int64).max, tensor.long())
    return tensor.long() if tensor.dtype in (torch.uint16, torch.uint32) else tensor


def as_mask(mask: Any, name: str = "mask") -> Tensor:
    """Return one dimension of booleans for all nodes, or the ids of some."""
    chosen = plain_tensor(as_tensor(mask, name))
    if chosen.dim() == 2 and chosen.size(1) == 1:
        chosen = chosen.squeeze(1)
    if chosen.dim() != 1:
        raise ValueError(
            f"'{name}' has shape {list(chosen.shape)}, not one dimension. If it holds several "
            f"splits, pick one, as in '{name}[:, 0]'."
        )
    return chosen


def masked_nodes(mask: Tensor, num_nodes: int, name: str = "mask") -> Tensor:
    """Return the ids that a result of `as_mask` picks, in its order."""
    if mask.dtype == torch.bool:
        if len(mask) != num_nodes:
            raise ValueError(
                f"'{name}' has {len(mask)} entries, but there are {num_nodes} nodes. "
                "Pass a boolean for each node, or node ids."
            )
        return mask.nonzero().squeeze(1)
    ids = to_array(mask)
    if (len(ids) > 2 or len(ids) == num_nodes > 0) and ((ids == 0) | (ids == 1)).all():
        raise ValueError(
            f"'{name}' holds only 0 and 1 as {mask.dtype}, which could be flags or node ids. "
            f"Pass '{name}.bool()' for flags, or ids without repeats."
        )
    check_ids(ids, name, num_nodes)
    return mask.long()


def check_nodes(nodes: Any, name: str, num_nodes: int) -> Array:
    """Return a fresh array of ids, from one id, several, or a mask."""
    values = to_array(as_tensor(nodes, name))
    if values.ndim > 1:
        raise ValueError(
            f"'{name}' has shape {list(values.shape)}. Pass a list of node ids, or one mask."
        )
    if values.dtype == bool:
        if values.shape != (num_nodes,):
            raise ValueError(
                f"'{name}' is a mask of shape {list(values.shape)}, but there are {num_nodes} "
                "nodes. Give it an entry for each node, or set 'num_nodes'."
            )
        return np.flatnonzero(values)
    if check_ids(values, name, None) > num_nodes:
        raise ValueError(
            f"'{name}' holds the id {first_bad(values, values >= num_nodes)}, but there are only "
            f"{num_nodes} nodes. Ids count from 0; set 'num_nodes' if the last ones have no edges."
        )
    return values.astype(np.int64).reshape(-1)


def check_entry_mask(mask: Any, x: Tensor, name: str) -> Tensor:
    """Accept node ids, or booleans for each node or each entry of `x`."""
    chosen, size = as_tensor(mask, name, watched=True), x.size(0)
    if chosen.dtype != torch.bool:
        if chosen.dim() != 1:
            raise TypeError(
                f"'{name}' has shape {list(chosen.shape)} and holds {chosen.dtype}. Pass "
                f"'{name}.bool()' for flags, or node ids in one dimension."
            )
    elif chosen.shape not in (x.shape, (size,), (size, 1), (size,) + (1,) * (x.dim() - 1)):
        raise ValueError(
            f"'{name}' has shape {list(chosen.shape)}, but the features have {list(x.shape)}. "
            "Pass a boolean for each node or for each entry, or node ids."
        )
    return chosen

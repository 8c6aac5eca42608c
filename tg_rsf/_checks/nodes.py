"""Check the arguments that pick nodes, and which dimension of the features holds the nodes.

Masks, lists of ids and pairs can be mistaken for each other, as can a batch for a graph's nodes.
What could be read in two ways is refused.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric import Index

from .._runtime.arrays import Array
from .edges import check_ids, refuse_two_tuples, transposed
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


def _as_flags(name: str) -> str:
    return f"flags as booleans, which '{name} != 0' makes of a tensor or an array"


def _flags_or_ids_error(name: str, dtype: torch.dtype) -> ValueError:
    return ValueError(
        f"'{name}' holds only 0 and 1 as {dtype}, which could be flags or node ids. "
        f"Pass ids without repeats, or {_as_flags(name)}."
    )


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
        raise _flags_or_ids_error(name, mask.dtype)
    check_ids(ids, name, num_nodes)
    return mask.long()


def check_nodes(nodes: Any, name: str, num_nodes: int) -> Array:
    """Return a fresh array of ids, from one id, several, or a mask."""
    tensor = as_tensor(nodes, name)
    values = to_array(tensor)
    values = values[:, 0] if values.shape[1:] == (1,) and values.dtype == bool else values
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
    needed = _check_ids_below(values, name, num_nodes)
    # Ids may repeat here. Flags have an entry for each node, or more if the last have no edges.
    is_mixed = needed == 2 and not values.all()
    if needed <= 2 < values.size and (
        values.size == num_nodes or (values.size > num_nodes and is_mixed)
    ):
        raise _flags_or_ids_error(name, tensor.dtype)
    return values.astype(np.int64).reshape(-1)


def _check_ids_below(ids: Array, name: str, num_nodes: int) -> int:
    """Check ids where the user can set `num_nodes`, and return one more than the largest."""
    if (needed := check_ids(ids, name, None)) > num_nodes:
        raise ValueError(
            f"'{name}' holds the id {first_bad(ids, ids >= num_nodes)}, but there are only "
            f"{num_nodes} nodes. Ids count from 0; set 'num_nodes' if the last ones have no edges."
        )
    return needed


def check_pairs(pairs: Any, name: str, num_nodes: int, num_sets: int | None = None) -> Array:
    """Return a fresh [2, P] array of node ids. With `num_sets`, row 0 counts sets of nodes."""
    refuse_two_tuples(pairs, name)
    ids = to_array(as_tensor(pairs, name))
    if not ids.size:
        return np.empty((2, 0), np.int64)
    if ids.ndim != 2 or len(ids) != 2:
        way_out = "Pass two rows of node ids."
        if ids.shape[1:] == (2,):
            way_out = f"Transpose it with {transposed(pairs, name)}."
        raise ValueError(f"'{name}' has shape {list(ids.shape)}, not [2, P]. {way_out}")
    if ids.shape == (2, 2) and ids.dtype.kind in "fb":
        raise ValueError(
            f"'{name}' is a 2 x 2 array of {ids.dtype}, which could be two pairs or a matrix. "
            "Pass two rows of node ids, as integers."
        )
    _check_ids_below(ids if num_sets is None else ids * [[0], [1]], name, num_nodes)
    if num_sets is not None and check_ids(ids[0], name, None) > num_sets:
        raise ValueError(
            f"'{name}' holds {first_bad(ids[0], ids[0] >= num_sets)} in row 0, but there are only "
            f"{num_sets} sets of seeds. That row counts the sets, from 0."
        )
    return ids.astype(np.int64)


def check_entry_mask(mask: Any, x: Tensor, name: str) -> Tensor:
    """Accept node ids, or booleans for each node or each entry of `x`."""
    chosen = as_tensor(mask, name, watched=True)
    size = x.size(0)
    if chosen.dtype != torch.bool:
        if chosen.dim() != 1:
            raise TypeError(
                f"'{name}' has shape {list(chosen.shape)} and holds {chosen.dtype}. Pass "
                f"node ids in one dimension, or {_as_flags(name)}."
            )
    elif chosen.shape not in (x.shape, (size,), (size, 1), (size,) + (1,) * (x.dim() - 1)):
        raise ValueError(
            f"'{name}' has shape {list(chosen.shape)}, but the features have {list(x.shape)}. "
            "Pass a boolean for each node or for each entry, or node ids."
        )
    return chosen


# Functions take the nodes in dimension 0, and PyG's layers in -2. In a batch those differ.


def check_stated_nodes(num_nodes: int, shape: Sequence[int]) -> None:
    """Refuse a batch of features whose dimension -2, and not 0, has the graph's stated size."""
    if len(shape) > 2 and shape[0] != num_nodes == shape[-2]:
        raise ValueError(_misfit(num_nodes, shape))


def check_implied_nodes(edge_index: Tensor, shape: Sequence[int]) -> None:
    """Do so for an edge list, which may leave out isolated nodes and so fit either dimension."""
    if edge_index.numel():
        check_nodes_come_first(plain_tensor(edge_index).max().item() + 1, shape)


def check_nodes_come_first(needed: float, shape: Sequence[int]) -> None:
    """Refuse features whose dimension -2 fits the `needed` number of nodes better than 0 does."""
    if shape[0] < needed <= shape[-2]:
        raise ValueError(_misfit(needed, shape))
    if needed <= shape[-2] < shape[0]:
        raise ValueError(
            f"{_misfit(needed, shape)} If the last nodes are just isolated, pass "
            f"tg_rsf.Graph(edge_index, edge_weight, num_nodes={shape[0]}) for the edges."
        )


def _misfit(num_nodes: float, shape: Sequence[int]) -> str:
    return (
        f"'x' has shape {list(shape)} and its nodes are taken to come first, but the {num_nodes} "
        "nodes of 'edge_index' fit dimension -2 better. For a batch of features, pass "
        "'torch.as_tensor(x).movedim(-2, 0)', or use tg_rsf.nn.RSFPropagate, which has node_dim=-2."
    )

"""Masks of entries, in a form that the compiler can trace. Exported programs hold the op."""

from typing import Any

import torch
from torch import Tensor

from .._checks.nodes import check_entry_mask, masked_nodes
from .tags import HOST_OP


def _node_mask(ids: Tensor, size: int, name: str) -> Tensor:
    flags = torch.zeros(size, dtype=torch.bool, device=ids.device)
    return flags.index_fill(0, masked_nodes(ids, size, name), True)


_mask_op = torch.library.custom_op(
    "tg_rsf::node_mask",
    _node_mask,
    mutates_args=(),
    schema="(Tensor ids, SymInt size, str name) -> Tensor",
    **HOST_OP,
)


_mask_op.register_fake(lambda ids, size, name: ids.new_empty(size, dtype=torch.bool))


def as_entry_mask(mask: Any, x: Tensor, name: str) -> Tensor:
    """Turn node ids, or booleans for each node or entry, into booleans that broadcast to `x`."""
    chosen = check_entry_mask(mask, x, name).to(x.device)
    if chosen.dtype != torch.bool:
        chosen = _mask_op(chosen, x.size(0), name)
    return (
        chosen if chosen.shape == x.shape else chosen.reshape((x.size(0),) + (1,) * (x.dim() - 1))
    )

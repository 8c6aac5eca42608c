"""The way by which the edge masks of PyG's `Explainer` reach a layer over several relations."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, ModuleDict
from torch_geometric.nn import MessagePassing

from .._jobs.hetero import Relation


class _MaskHolder(MessagePassing):
    """A class of its own, since PyG rewrites `propagate` on any class that it makes a layer of."""


class RelationMasks(ModuleDict):
    """`Explainer` sets a relation's mask on the `MessagePassing` that a `ModuleDict` has for it.

    The relations are not known before the first call, so this one has an entry for any relation.
    """

    def __contains__(self, key: Any) -> bool:
        return isinstance(key, tuple) or super().__contains__(key)

    def __getitem__(self, key: Any) -> Module:
        if not super().__contains__(name := _name(key)):
            self[name] = _MaskHolder()
        return super().__getitem__(name)

    def masks(self, num_edges: Mapping[Relation, int]) -> dict[Relation, Tensor]:
        """Return each relation's mask, which is all ones if `Explainer` has set none."""
        masks = {}
        for relation, count in num_edges.items():
            holder: Any = self[relation]
            if (mask := holder._edge_mask) is None:
                masks[relation] = torch.ones(count, device="cpu")
            elif mask.shape != (count,):
                raise ValueError(
                    f"The edges of {relation} are not those that Explainer made its mask for. "
                    "Pass the model's 'edge_index_dict' on to this layer."
                )
            else:
                masks[relation] = mask.sigmoid() if holder._apply_sigmoid else mask
        return masks

    @property
    def is_set(self) -> bool:
        return any(holder.explain for holder in self.children())


def _name(relation: Relation) -> str:
    """Return a name for a submodule, which may not hold a dot."""
    return repr(relation).encode().hex()

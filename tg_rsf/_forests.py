"""The result of `sample_forests`. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Forests:
    """Rooted spanning forests, one in each row.

    Attributes:
        root: The root of each node's tree, of shape `[num_forests, N]`.
        parent: The next node on the way to the root, or -1 at a root.

    Examples:
        >>> import torch, tg_rsf
        >>> forests = tg_rsf.sample_forests(torch.tensor([[0, 1], [1, 0]]), q=torch.tensor([0, 1]))
        >>> forests.root[0], forests.parent[0]
        (tensor([1, 1]), tensor([ 1, -1]))
    """

    root: Tensor
    parent: Tensor

    def __repr__(self) -> str:
        num_forests, num_nodes = self.root.shape
        trees = int((self.parent < 0).sum()) / max(num_forests, 1)
        return f"Forests(num_forests={num_forests}, num_nodes={num_nodes}, mean_trees={trees:.1f})"


torch.serialization.add_safe_globals([Forests])

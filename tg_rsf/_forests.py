"""The result of `sample_forests`. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._runtime.notebook import html_view


@dataclass(frozen=True, eq=False, repr=False)
class Forests:
    """Rooted spanning forests, one in each row.

    On a graph with ids, both are frames of ids, with a row for each node and a column for each
    forest, so that `root[0]` is still the first forest. A root's parent is then missing.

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

    def _counts(self) -> tuple[int, int, float]:
        """Return the numbers of forests and of nodes, and the mean number of trees."""
        parent = self.parent
        is_root = parent < 0 if isinstance(parent, Tensor) else parent.isna().to_numpy().T
        num_forests, num_nodes = is_root.shape
        return num_forests, num_nodes, int(is_root.sum()) / max(num_forests, 1)

    def __repr__(self) -> str:
        num_forests, num_nodes, trees = self._counts()
        return f"Forests(num_forests={num_forests}, num_nodes={num_nodes}, mean_trees={trees:.1f})"

    def _repr_html_(self) -> str:
        facts = dict(zip(["forests", "nodes", "mean number of trees"], self._counts(), strict=True))
        return html_view("Forests", facts, root=self.root[0], parent=self.parent[0])


torch.serialization.add_safe_globals([Forests])

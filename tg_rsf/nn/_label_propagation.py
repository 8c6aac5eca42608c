"""The converged counterpart of LabelPropagation."""

from typing import Any

import torch
from torch import Tensor

from .._graph import snapshot
from .._labels import LabelOptions, classes_of, seed_scores
from .._propagation import propagate
from ._layer import Layer


class RSFLabelPropagation(LabelOptions, Layer):
    """Propagate labels to convergence: the limit of PyG's `LabelPropagation`, without its clamp.

    The scores are D^(1-σ) K D^(σ-1) Y, with Q = (1 - α) / α D and no added loops. Weights are
    normalised too, where PyG uses them as they are. An isolated node scores (1 - α) y.

    Seeds and the cache work as in `RSFPropagate`. Arguments not listed are those of
    `tg_rsf.smooth`; the default takes twice its steps, as small scores decide classes too.

    Args:
        alpha: As in PyG, one minus the teleport probability. The default is 0.9.
        mu: The paper's parameter, 2 (1 - α) / α, in place of `alpha`.
        sigma: The normalisation, from 0 to 1. PyG's is ½; 0 is PageRank's, and 1 averages labels.
        num_classes: The number of classes. By default, one more than the largest in `y`.
        cached: Keep the prepared graph from the first call, until `reset_parameters`.

    Examples:
        >>> import torch
        >>> from tg_rsf.nn import RSFLabelPropagation
        >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
        >>> y = torch.tensor([0, -1, -1, 1, -1])
        >>> RSFLabelPropagation(alpha=0.5, directed=False).predict(y, path)
        tensor([ 0,  0,  1,  1, -1])
    """

    def __init__(
        self,
        *,
        alpha: float | None = None,
        mu: float | None = None,
        sigma: float = 0.5,
        num_classes: int | None = None,
        cached: bool = False,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(cached)
        self._set_sampling(num_forests, steps, estimator, tol, directed, seed, progress)
        self._set_labelling(alpha, mu, sigma, num_classes)
        self.reset_parameters()

    def forward(
        self,
        y: Tensor,
        edge_index: Any,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
    ) -> Tensor:
        """Return the scores, of shape `[N, num_classes]`.

        Args:
            y: Classes of shape `[N]` or `[N, 1]`, or one-hot, soft or multi-label rows. -1 or NaN
                marks an unknown label. It may also hold the labels of the masked nodes only.
            edge_index: Sources and targets of shape `[2, E]`, a sparse matrix, or a `Graph`.
            mask: The nodes whose labels are used, as booleans or ids. By default, all.
            edge_weight: One non-negative weight for each edge.
            num_nodes: Needed only if neither `y`, `mask` nor the graph shows the last node.
        """
        seeds = seed_scores(y, edge_index, mask, num_nodes, self.num_classes)
        return self._propagate(seeds, edge_index, edge_weight, self._operator())

    @torch.no_grad()
    def predict(
        self,
        y: Tensor,
        edge_index: Any,
        mask: Tensor | None = None,
        edge_weight: Tensor | None = None,
        *,
        num_nodes: int | None = None,
    ) -> Tensor:
        """Return each node's class, or -1 where no path leads to it from a label.

        A node so far from all labels that its scores vanish gets the nearest label's class. The
        arguments are those of `forward`.
        """
        seeds = seed_scores(y, edge_index, mask, num_nodes, self.num_classes)
        graph = snapshot(edge_index, edge_weight, len(seeds), self.directed, self._cache())
        scores = propagate(seeds, graph, None, self._operator(), self._sampling(), self._seed())
        return classes_of(scores, seeds, graph._adjacency)

    def __repr__(self) -> str:
        return self._describe(alpha=None, mu=None, sigma=0.5, num_classes=None, cached=False)

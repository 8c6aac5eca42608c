"""The layer that smooths across several types of node and edge.

It joins the relations into one graph at each call, so that gradients reach their weights. The edge
masks of PyG's `Explainer`, one for each relation, reach it through `RelationMasks`.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, ModuleDict, Parameter
from torch_geometric import EdgeIndex
from torch_geometric.nn import MessagePassing

from .._checks.edges import check_num_nodes
from .._checks.options import check_flag, check_probability
from .._checks.tensors import as_features, as_tensor
from .._graph import GraphLike
from .._jobs.hetero import (
    HeteroGraph,
    Relation,
    check_edge_type,
    choose_relations,
    named_weights,
    naming,
    smooth_features,
)
from .._jobs.smoothing import smooth
from .._runtime.docstrings import shares_arguments
from .._torch.options import Smoothing, choose_smoothing, without_iterations
from .._torch.slot import LastBuilt
from ._layer import Layer


@shares_arguments(smooth)
class RSFHeteroPropagate(Layer):
    """Smooth the features of several node types together: K x, with K = (Q + L)⁻¹ Q.

    L is the Laplacian of one graph over all node types, in which an edge weighs its own weight
    times its relation's. A node type without features only relays those of others: its q is
    zero. Its nodes get the weighted mean of their neighbours, or zero where no features reach.

    Unless `directed=True`, a relation and its twin count as one, and naming either picks both.
    The twin runs the other way, with the prefix `rev_` as from `ToUndirected`, or the same name.
    Two chosen relations of any names count as one too if each is exactly the other's reverse.

    In training, each call draws fresh forests from torch's generator. In `eval()` the layer uses
    forests of its own, whose seed is in its `state_dict`. A `seed` fixes them in both modes.

    Args:
        q: A number, or one for each node that has features, type after type as in `x_dict`. The
            default is 1, unless `alpha` is given. A `Parameter` is learned, and must stay positive.
        alpha: The teleport probability. A `Parameter` is learned, and must stay between 0 and 1.
        edge_type: The relations to use: `"all"`, the default, a list of edge types, or a
            dictionary with a weight for each. A `Parameter` is learned, and must not fall below 0.
        learn_weights: Learn a factor on the weight of each entry of `edge_type`. It starts at 1,
            and stays positive, as the parameter is its logarithm. The default is `False`.
        dropout: In training, the chance that an edge is left out of a call. The default is 0. It
            needs features on every node type.
        cached: Keep the prepared graph for as long as the edges and weights stay the same.
            The weights cannot then be learned. The default is `False`.
        node_dim: The dimension of the features that holds the nodes. The default is -2, as in PyG,
            so `[B, N, F]` is a batch. Features of shape `[N]` work too.

    Examples:
        >>> import torch
        >>> from tg_rsf.nn import RSFHeteroPropagate
        >>> edges = {("user", "rates", "item"): torch.tensor([[0, 1], [0, 0]])}
        >>> layer = RSFHeteroPropagate(q=0.5, directed=False, tol=1e-6)
        >>> layer({"user": torch.tensor([6.0, 0.0])}, edges)
        {'user': tensor([4., 2.]), 'item': tensor([3.])}
    """

    @without_iterations("K")
    def __init__(
        self,
        *,
        q: float | Tensor | None = None,
        alpha: float | Tensor | None = None,
        add_self_loops: bool = True,
        edge_type: str | Sequence[Any] | Mapping[Any, float | Tensor] = "all",
        learn_weights: bool = False,
        dropout: float = 0.0,
        cached: bool = False,
        node_dim: int = -2,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(cached)
        self._start_empty()
        self._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
        self.q, self.alpha = q, alpha
        self.add_self_loops = add_self_loops
        self.dropout = dropout
        self._set_node_dim(node_dim)
        self.edge_type = check_edge_type(edge_type) or "all"
        self.learn_weights = check_flag(learn_weights, "learn_weights")
        weights = named_weights(self.edge_type)
        for k, weight in enumerate(weights.values()):
            if isinstance(weight, Parameter):
                self.register_parameter(f"weight_{k}", weight)
        if self.learn_weights:
            if self.edge_type == "all":
                raise ValueError(
                    "'learn_weights' needs to know the relations before the first call. "
                    "List them, as in edge_type=data.edge_types."
                )
            self.log_factor = Parameter(torch.zeros(len(weights)))
        if self.cached and (self.learn_weights or any(map(torch.is_tensor, weights.values()))):
            raise ValueError(
                "'cached' keeps a prepared graph, which passes no gradient to the relations' "
                "weights, so they could not be learned. Pass cached=False, or numbers as weights."
            )
        self._smoothing()
        self._start_parameters()

    def _start_empty(self) -> None:
        """Set up what the layer holds between calls, but never stores."""
        self._joined: LastBuilt[HeteroGraph] = LastBuilt()
        self._masks = RelationMasks()

    def reset_parameters(self) -> None:
        """Forget the cached graph, redraw the forests for `eval()`, and restart learned values."""
        super().reset_parameters()
        self._joined.clear()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_joined"]
        return state | {"_modules": {k: m for k, m in self._modules.items() if k != "_masks"}}

    def __setstate__(self, data: dict[str, Any]) -> None:
        super().__setstate__(data)
        self._start_empty()

    def _join(
        self, edges: dict[Relation, tuple[Any, Any]], sizes: dict[str, int | None]
    ) -> HeteroGraph:
        """Return the chosen relations as one graph. A cached layer keeps it while they stay."""
        is_weighted = self.learn_weights or isinstance(self.edge_type, dict)
        chosen = self._weights() if is_weighted else self.edge_type
        groups = choose_relations(chosen, list(edges), self.directed)
        build = partial(HeteroGraph, groups, edges, sizes, self.directed)
        parts = [part for group in groups for kind in group for part in edges[kind]]
        if not (self.cached and all(map(_can_be_watched, parts))):
            return build()
        tensors = [as_tensor(p, "edge_index") if isinstance(p, Tensor) else None for p in parts]
        others = [p.sparse_size() if isinstance(p, EdgeIndex) else p for p in parts]
        numbers = tuple(other for other in others if not isinstance(other, Tensor))
        rest = *groups.items(), *sizes.items(), numbers, self.directed
        # Tensors that were made in inference mode could not be used for training later.
        with torch.inference_mode(False):
            return self._joined.get(tensors, rest, build)

    def _smoothing(self) -> Smoothing:
        dropout = check_probability(self.dropout, "dropout", closed=True) if self.training else 0.0
        return choose_smoothing(self.q, self.alpha, self.add_self_loops, dropout=dropout)

    def _weights(self) -> dict[Any, Any]:
        weights = {}
        for k, (key, weight) in enumerate(named_weights(self.edge_type).items()):
            weight = getattr(self, f"weight_{k}", weight)
            weights[key] = weight * self.log_factor[k].exp() if self.learn_weights else weight
        return weights

    def relation_weights(self) -> dict[Any, float]:
        """Return the weight that each entry of `edge_type` has now, with its learned factor."""
        return {k: w.item() if isinstance(w, Tensor) else w for k, w in self._weights().items()}

    # The numbering of the nodes depends on the values of the edges, which cannot be traced.
    @torch.compiler.disable
    def forward(
        self,
        x_dict: Mapping[str, Tensor | None],
        edge_index_dict: Mapping[Relation, GraphLike],
        edge_weight_dict: Mapping[Relation, Tensor | float | None] | None = None,
        *,
        num_nodes_dict: Mapping[str, int] | None = None,
    ) -> dict[str, Tensor]:
        """Return the smoothed features of each node type, also of those that came without.

        A type in `x_dict` that none of the relations touches comes back as it is.

        Args:
            x_dict: Features of shape `[N, F]` for some node types, with the same F.
            edge_index_dict: For each relation, sources and targets of shape `[2, E]`, or a sparse
                matrix such as PyG's `adj_t`.
            edge_weight_dict: For some relations, one weight for each edge, or one for all of them.
                Gradients reach both kinds.
            num_nodes_dict: The sizes of types without features. By default, one more than the
                largest id in their edges.
        """
        weights = {} if edge_weight_dict is None else edge_weight_dict
        counts = {} if num_nodes_dict is None else num_nodes_dict
        _check_dictionaries(x_dict, edge_index_dict, weights, counts)
        given = {}
        sizes = {}
        for kind in [*x_dict, *counts]:
            with naming(f"the node type '{kind}'"):
                if x_dict.get(kind) is not None:
                    x = as_features(x_dict[kind], "x_dict")
                    given[kind] = x.movedim(self._nodes_of(x), 0)
                stated = check_num_nodes(counts.get(kind))
                sizes[kind] = len(given[kind]) if stated is None and kind in given else stated

        edges = {kind: (index, weights.get(kind)) for kind, index in edge_index_dict.items()}
        graph = self._join(edges, sizes)
        used = {kind: x for kind, x in given.items() if kind in graph.sizes}
        if not used:
            raise ValueError(
                f"'x_dict' has features for {list(given)}, but the relations link "
                f"{list(graph.sizes)}. Pass features for at least one of those."
            )
        features = graph.features(used, "x_dict")
        smoothing = self._smoothing()
        mask = graph.per_edge(self._masks.masks(graph.num_edges)) if self._masks.is_set else None
        with graph.explaining_ids():
            out = smooth_features(
                features, graph.edge_index, graph.edge_weight, smoothing, self._options(), mask
            )
        results = given | graph.split(out)
        return {kind: z.movedim(0, self._nodes_of(z)) for kind, z in results.items()}

    def __repr__(self) -> str:
        return self._describe(
            q=None,
            alpha=None,
            add_self_loops=True,
            edge_type="all",
            learn_weights=False,
            dropout=0.0,
            cached=False,
            node_dim=self._usual_node_dim,
        )


def _can_be_watched(value: Any) -> bool:
    """Whether a change to these edges or weights could be noticed without building the graph."""
    if isinstance(value, Tensor):
        return value.layout == torch.strided and not value.requires_grad
    return value is None or isinstance(value, (int, float))


def _check_dictionaries(x: Any, edges: Any, weights: Any, counts: Any) -> None:
    names = "x_dict", "edge_index_dict", "edge_weight_dict", "num_nodes_dict"
    for name, value in zip(names, (x, edges, weights, counts), strict=True):
        if not isinstance(value, Mapping):
            raise TypeError(
                f"'{name}' is a {type(value).__name__}. Pass a dictionary by type, as in "
                f"'data.{name}', or use RSFPropagate for a graph without types."
            )
    for key in edges:
        if not (isinstance(key, tuple) and [isinstance(p, str) for p in key] == [True] * 3):
            raise TypeError(
                f"'edge_index_dict' has the key {key!r}. Pass (source, relation, target) names."
            )
    if unknown := [key for key in weights if key not in edges]:
        raise ValueError(
            f"'edge_weight_dict' has weights for {unknown[0]!r}, which 'edge_index_dict' lacks. "
            f"Use the same keys: {list(edges)}."
        )


class _MaskHolder(MessagePassing):
    """A class of its own, since PyG rewrites `propagate` on any class that it makes a layer of."""


class RelationMasks(ModuleDict):
    """`Explainer` sets a relation's mask on the `MessagePassing` that a `ModuleDict` has for it.

    The relations are not known before the first call, so this one has an entry for any relation.
    """

    def __contains__(self, key: Any) -> bool:
        return isinstance(key, tuple) or super().__contains__(key)

    def __getitem__(self, key: Any) -> Module:
        if not super().__contains__(name := _module_name(key)):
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


def _module_name(relation: Relation) -> str:
    """Return a name for a submodule, which may not hold a dot."""
    return repr(relation).encode().hex()

"""What the layers share: the cache, the seed in `eval()`, and the masks of `Explainer`."""

from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from .._checks.options import check_flag
from .._checks.tensors import refuse_torchscript
from .._graph import GraphLike
from .._jobs.smoothing import mask_after_normalising, masked_edges
from .._torch.attributes import SamplingOptions
from .._torch.convert import seed_tensor
from .._torch.propagate import Operator, SeedBits, choose_operator, propagate
from .._torch.slot import GraphCache


class Layer(SamplingOptions, MessagePassing):
    """It passes no messages itself, but `to_hetero` and `Explainer` look for this base class."""

    eval_seed: Tensor

    def __init__(self, cached: bool) -> None:
        MessagePassing.__init__(self, aggr="add", node_dim=0)
        self.cached = check_flag(cached, "cached")
        self._graph_cache = GraphCache()
        # One for each layer, as two layers on the same forests would be biased together.
        self.register_buffer("eval_seed", torch.zeros((), dtype=torch.int64))

    def _start_parameters(self) -> None:
        """End the construction: note the learned values, to restart from."""
        learned = self.named_parameters(recurse=False)
        self._start = {name: value.detach().clone() for name, value in learned if not value.is_meta}
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Forget the cached graph, redraw the forests for `eval()`, and restart a learned value."""
        super().reset_parameters()
        with torch.no_grad():
            for name, value in self._start.items():
                getattr(self, name).copy_(value)
        self._graph_cache.clear()
        if self.seed is None:
            # A new tensor, as a backward pass that is still to come may hold the old one.
            self.eval_seed = seed_tensor(None).to(self.eval_seed.device)

    def register_parameter(self, name: str, param: Any) -> None:
        # `to_hetero_with_bases` adds this one, to scale messages by factors of either sign.
        if name == "edge_type_weight":
            raise TypeError(
                f"to_hetero_with_bases weighs each message, but {type(self).__name__} passes none, "
                "so those weights would do nothing. Apply tg_rsf.nn.RSFHeteroPropagate, with "
                "learn_weights=True, to the converted model's output instead."
            )
        super().register_parameter(name, param)

    def _cache(self) -> GraphCache | None:
        return self._graph_cache if self.cached else None

    def _seed(self) -> Any:
        if self.training or self.seed is not None:
            return self.seed
        return SeedBits(self.eval_seed.clone())

    def _propagate(
        self, x: Tensor, edge_index: GraphLike, edge_weight: Any, operator: Operator
    ) -> Tensor:
        if self.explain and self._edge_mask is not None:
            return self._propagate_masked(x, edge_index, edge_weight, operator)
        options, seed = self._options(), self._seed()
        return propagate(x, edge_index, edge_weight, operator, options, seed, self._cache())

    def _propagate_masked(
        self, x: Tensor, edge_index: GraphLike, edge_weight: Any, operator: Operator
    ) -> Tensor:
        mask = self._edge_mask.sigmoid() if self._apply_sigmoid else self._edge_mask
        edges = masked_edges(edge_index, edge_weight, mask, len(x), self.directed)
        options, seed, directed = self._options(), self._seed(), bool(self.directed)
        if not operator[0].teleports:
            # Nothing is normalised. The mean of the two directions lets their masks act together.
            weight = mask if edges.weight is None else mask * edges.weight
            options = replace(options, directed=directed)
            return propagate(x, edges.edge_index, weight, operator, options, seed)
        system = mask_after_normalising(x, edges, mask, operator, directed)
        work = options.estimator and replace(options.estimator, estimator=None)
        by_q = choose_operator(system.q, None, False, default_node_dim=False)
        options = replace(options, estimator=work, directed=True)
        out = propagate(system.x, system.edge_index, system.edge_weight, by_q, options, seed)
        return (system.output_scale * out + system.detached).to(x.dtype)

    def __prepare_scriptable__(self) -> NoReturn:
        refuse_torchscript()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        # A checkpoint of the same model with PyG's layer has no seed, and should load.
        state_dict.setdefault(f"{prefix}eval_seed", self.eval_seed)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        # Leaving the cache out keeps the topology's layout out of users' files.
        return {
            key: value for key, value in super().__getstate__().items() if key != "_graph_cache"
        }

    def __setstate__(self, data: dict[str, Any]) -> None:
        super().__setstate__({**data, "_graph_cache": GraphCache()})

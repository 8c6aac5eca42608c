"""What the layers share: the cache, the seed in `eval()`, and the masks of `Explainer`."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from .._checks.options import check_flag, check_integer
from .._checks.tensors import refuse_torchscript
from .._graph import GraphLike
from .._jobs.smoothing import propagate, propagate_masked
from .._torch.convert import seed_tensor
from .._torch.options import Options, SamplingOptions, Smoothing
from .._torch.slot import GraphSlot


class Layer(SamplingOptions, MessagePassing):
    """It passes no messages itself, but `to_hetero` and `Explainer` look for this base class."""

    eval_seed: Tensor
    # `repr` leaves this `node_dim` out. Layers that were stored with 0 as the default keep it.
    _usual_node_dim = 0

    def __init__(self, cached: bool) -> None:
        MessagePassing.__init__(self, aggr="add", node_dim=0)
        self.cached = check_flag(cached, "cached")
        self._graph_cache = GraphSlot()
        # Each layer has a seed of its own, since two layers on the same forests would be biased.
        self.register_buffer("eval_seed", torch.zeros((), dtype=torch.int64))

    def _set_node_dim(self, node_dim: int) -> None:
        self.node_dim = check_integer(node_dim, "node_dim", -64, 63)
        self._usual_node_dim = -2

    def _nodes_of(self, x: Tensor) -> int:
        """Return the dimension of `x` that holds the nodes, counted from 0."""
        if self.node_dim == 0 or (self.node_dim == -2 and x.dim() <= 2):
            return 0
        return check_integer(self.node_dim, "node_dim", -x.dim(), x.dim() - 1) % x.dim()

    def _start_parameters(self) -> None:
        """Note the first values of the learned parameters, which `reset_parameters` restores."""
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
            # This makes a new tensor, since a backward pass still to come may hold the old one.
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

    def _slot(self) -> GraphSlot | None:
        return self._graph_cache if self.cached else None

    def _options(self) -> Options:
        options = super()._options()
        is_fixed = not self.training and self.seed is None
        return options.with_state(
            self.eval_seed.clone() if is_fixed else options.seed, self._slot()
        )

    def _propagate(
        self, x: Tensor, edge_index: GraphLike, edge_weight: Any, smoothing: Smoothing
    ) -> Tensor:
        options = self._options()
        if not self.explain or self._edge_mask is None:
            return propagate(x, edge_index, edge_weight, smoothing, options)
        mask = self._edge_mask.sigmoid() if self._apply_sigmoid else self._edge_mask
        return propagate_masked(x, edge_index, edge_weight, mask, smoothing, options)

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
        super().__setstate__({**data, "_graph_cache": GraphSlot()})

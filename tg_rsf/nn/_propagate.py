"""The converged counterpart of APPNP."""

from typing import Any

import torch
from torch import Tensor

from .._by_id import by_id
from .._checks.options import check_flag, check_probability
from .._checks.strength import choose_strength
from .._graph import GraphLike
from .._jobs.smoothing import features_beside, smooth
from .._runtime.docstrings import shares_arguments
from .._torch.options import Smoothing, choose_smoothing, without_iterations
from ._layer import Layer


@shares_arguments(smooth)
class RSFPropagate(Layer):
    """Smooth features by `tg_rsf.smooth`: with `alpha`, the limit of PyG's `APPNP`.

    It estimates α (I - (1 - α) S)⁻¹ x without bias, for the normalised adjacency S; or with `q`,
    (Q + L)⁻¹ Q x, for the Laplacian L. The result has the shape of `x`.

    In training, each call draws fresh forests from torch's generator. In `eval()` the layer uses
    forests of its own, whose seed is in its `state_dict`. A `seed` fixes them in both modes.

    Args:
        q: A number, or a tensor with one for each node. The default is 1, unless `alpha` is given.
        alpha: The teleport probability, above 0 and at most 1, in place of `q`.
        learn: Learn `q` or `alpha`, from the given value on. The parameter is its logarithm or its
            logit, so no step can leave the range, and the attribute reads the current value. A
            `torch.nn.Parameter` passed without `learn` is learned too, but with no such constraint.
        dropout: In training, the chance that an edge is left out of a call, in both directions
            unless the graph is directed. The other weights are scaled up, as in torch's dropout.
        cached: Keep the prepared graph for as long as the edges and weights stay the same.
        node_dim: The dimension of `x` that holds the nodes. The default is -2, as in PyG, so
            `[B, N, F]` is a batch. An `x` of shape `[N]` works too.

    Examples:
        >>> import torch
        >>> from tg_rsf.nn import RSFPropagate
        >>> layer = RSFPropagate(alpha=0.1)
        >>> edge_index = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> layer(torch.randn(3, 16), edge_index).shape
        torch.Size([3, 16])
        >>> learner = RSFPropagate(alpha=0.25, learn=True)
        >>> learner.alpha
        tensor(0.2500, grad_fn=<SigmoidBackward0>)
    """

    # Layers that were stored before they had this attribute take it from the class.
    learn = False

    @without_iterations("K")
    def __init__(
        self,
        *,
        q: float | Tensor | None = None,
        alpha: float | Tensor | None = None,
        learn: bool = False,
        add_self_loops: bool = True,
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
        self._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
        self.learn = check_flag(learn, "learn")
        if self.learn:
            self._register_strength(q, alpha)
        else:
            self.q, self.alpha = q, alpha
        self.add_self_loops = add_self_loops
        self.dropout = dropout
        self._set_node_dim(node_dim)
        self._smoothing()
        self._start_parameters()

    def _register_strength(self, q: Any, alpha: Any) -> None:
        given, teleports = choose_strength(q, alpha)
        start = torch.as_tensor(given, dtype=torch.float64).detach()
        free = (start.logit() if teleports else start.log()).to(torch.get_default_dtype())
        if not (free.is_meta or free.isfinite().all()):
            name, inside = ("alpha", "above 0 and below 1") if teleports else ("q", "above 0")
            raise ValueError(f"'{name}' cannot be learned from this value. Start it {inside}.")
        if teleports:
            self.q = None
            self.logit_alpha = torch.nn.Parameter(free)
        else:
            self.alpha = None
            self.log_q = torch.nn.Parameter(free)

    def __getattr__(self, name: str) -> Any:
        if name == "alpha" and self.learn:
            return self.logit_alpha.sigmoid()
        if name == "q" and self.learn:
            return self.log_q.exp()
        return super().__getattr__(name)

    def _smoothing(self) -> Smoothing:
        dropout = check_probability(self.dropout, "dropout", closed=True) if self.training else 0.0
        return choose_smoothing(self.q, self.alpha, self.add_self_loops, dropout=dropout)

    @by_id
    def forward(
        self, x: Tensor, edge_index: GraphLike, edge_weight: Tensor | None = None
    ) -> Tensor:
        """Return the smoothed features, in the shape of `x`."""
        smoothing = self._smoothing()
        x = features_beside(x, edge_index, edge_weight, smoothing.tensor)
        if (dim := self._nodes_of(x)) == 0:
            return self._propagate(x, edge_index, edge_weight, smoothing)
        try:
            out = self._propagate(x.movedim(dim, 0), edge_index, edge_weight, smoothing)
        except ValueError as error:
            if f" {x.size(dim)} nodes" in str(error) or f"num_nodes={x.size(dim)}" in str(error):
                raise ValueError(
                    f"{error} 'x' has shape {list(x.shape)}, and 'node_dim' is {self.node_dim}. "
                    "If the nodes come first, pass node_dim=0."
                ) from None
            raise
        return out.movedim(0, dim)

    def __repr__(self) -> str:
        return self._describe(
            q=None,
            alpha=None,
            learn=False,
            add_self_loops=True,
            dropout=0.0,
            cached=False,
            node_dim=self._usual_node_dim,
        )

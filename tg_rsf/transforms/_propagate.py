"""Smooth an attribute once, ahead of training."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._checks.edges import as_edges
from .._graph import Graph
from .._jobs.hetero import smooth_features
from .._jobs.smoothing import smooth
from .._runtime.docstrings import shares_arguments
from .._torch.options import Smoothing, choose_smoothing, without_iterations
from .._torch.slot import GraphSlot
from ._transform import DEFAULT_WEIGHT, EdgeTypes, Transform, check_name, numbered_names, open_view


@shares_arguments(smooth)
class RSFPropagate(Transform):
    """Smooth a node attribute: an unbiased estimate of K x, with K = (Q + L)⁻¹ Q.

    With a list for `q` or `alpha`, it prepares the graph once, and writes the results to `x1`,
    `x2` and so on. Each has the shape of the attribute. If the data has one of those already, it
    is an error, unless you name the stem by `out`.

    Across several node types, the attribute must have one width. A type without it only relays:
    its q is zero. Its nodes get the mean of their neighbours, or zero where no features reach.

    Args:
        q: A number, a tensor with one for each node that has the attribute, or a list of several
            values. The default is 1, unless `alpha` is given.
        alpha: A teleport probability, or a list of several.
        attr: The attribute to smooth. The default is `"x"`.
        out: The attribute to write, or the stem of several. By default, `attr`.
        edge_weight: The attribute with the weights. The default, `"edge_weight"`, is used where it
            is there; `None` ignores it. An `adj_t` holds its own weights.
        edge_type: For `HeteroData`, the edges to use. By default, the only type of edge that stays
            within one type of node; an edge type or its name picks one of several. `"all"`, a list
            of edge types, or a dictionary with a weight for each, makes one graph over all their
            node types, and each of those gets a result. Unless `directed=True`, a relation and
            its reverse count as one.
        directed: `None` requires a symmetric graph, unless `data.directed` is true, as after
            `SparseGDC`. `False` makes each edge hold both ways. `True` follows the edges from
            source to target, as PyG does.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import RSFPropagate
        >>> data = Data(x=torch.randn(2, 8), edge_index=torch.tensor([[0, 1], [1, 0]]))
        >>> RSFPropagate(alpha=[0.2, 0.05])(data)
        Data(x=[2, 8], edge_index=[2, 2], x1=[2, 8], x2=[2, 8])
    """

    @without_iterations("K")
    def __init__(
        self,
        *,
        q: float | Tensor | Sequence[float | Tensor] | None = None,
        alpha: float | Sequence[float] | None = None,
        add_self_loops: bool = True,
        attr: str = "x",
        out: str | None = None,
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeTypes | None = None,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        self._set_options(num_forests, steps, estimator, tol, directed, seed, progress)
        self.q, self.alpha = q, alpha
        self.add_self_loops = add_self_loops
        self.attr = check_name(attr, "attr")
        self.out = check_name(out, "out", optional=True)
        self._smoothings()

    def _smoothings(self) -> list[Smoothing]:
        loops = self.add_self_loops
        if isinstance(self.q, (list, tuple)):
            smoothings = [choose_smoothing(q, self.alpha, loops) for q in self.q]
        elif isinstance(self.alpha, (list, tuple)):
            smoothings = [choose_smoothing(self.q, alpha, loops) for alpha in self.alpha]
        else:
            smoothings = [choose_smoothing(self.q, self.alpha, loops)]
        if not smoothings:
            raise ValueError("'q' or 'alpha' is an empty list. Pass at least one value.")
        return smoothings

    def forward(self, data: Any) -> Any:
        """Add the smoothed attribute to `data`, which PyG has copied."""
        smoothings = self._smoothings()
        with open_view(self, data, self.attr) as view:
            names = [self.out or self.attr]
            if isinstance(self.q, (list, tuple)) or isinstance(self.alpha, (list, tuple)):
                names = numbered_names(view, self.attr, self.out, smoothings)
            options = self._options_on(view)
            features = view.features(self.attr)
            graph = view.edge_index
            weight = view.edge_weight
            if len(smoothings) > 1 and not isinstance(graph, Graph):
                graph, weight, _ = as_edges(graph, weight, len(features.x))
                options = options.with_state(options.seed, GraphSlot(has_token=False))
            for name, smoothing in zip(names, smoothings, strict=True):
                view.write(name, smooth_features(features, graph, weight, smoothing, options))
        return data

    def __repr__(self) -> str:
        return self._describe(q=None, alpha=None, add_self_loops=True, attr="x", out=None)

"""Diffuse an attribute once, ahead of training."""

from collections.abc import Sequence
from typing import Any

from .._checks.options import check_flag
from .._graph import snapshot
from .._jobs.diffusion import check_hops_or_time, diffuse
from .._runtime.docstrings import shares_arguments
from ._propagate import RSFPropagate
from ._transform import DEFAULT_WEIGHT, EdgeTypes, Transform, check_name, numbered_names, open_view


@shares_arguments(RSFPropagate)
class Diffuse(Transform):
    """Diffuse a node attribute by Sᵏ x, or by the heat kernel exp(t (S - I)) x.

    S = D^-½ W D^-½ is PyG's normalised adjacency. Nothing is sampled. With a list for `hops` or
    `t`, the results go to `x1`, `x2` and so on, in the list's order, and have the attribute's
    shape. So `Diffuse(hops=[1, 2, 3], add_self_loops=False)` is PyG's `SIGN(3)`. If the data has
    one of those already, it is an error, unless you name the stem by `out`.

    Across several node types, the attribute must have one width. A type without it starts at zero.

    Args:
        hops: The power k, or a list of several, which share their sparse products.
        t: In place of `hops`, the heat kernel's time, or a list of several.
        add_self_loops: Give each node without a loop one of weight 1. The default, `True`, gives
            the values of PyG's `SGConv`.
        attr: The attribute to diffuse. The default is `"x"`.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import Diffuse
        >>> data = Data(x=torch.randn(2, 8), edge_index=torch.tensor([[0, 1], [1, 0]]))
        >>> Diffuse(hops=[1, 2])(data)
        Data(x=[2, 8], edge_index=[2, 2], x1=[2, 8], x2=[2, 8])
    """

    def __init__(
        self,
        *,
        hops: int | Sequence[int] | None = None,
        t: float | Sequence[float] | None = None,
        add_self_loops: bool = True,
        attr: str = "x",
        out: str | None = None,
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeTypes | None = None,
        directed: bool | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        self._set_options(None, None, None, None, directed, None, progress)
        self.hops, self.t = check_hops_or_time(hops, t)
        self.add_self_loops = check_flag(add_self_loops, "add_self_loops")
        self.attr = check_name(attr, "attr")
        self.out = check_name(out, "out", optional=True)

    def forward(self, data: Any) -> Any:
        """Add the diffused attribute to `data`, which PyG has copied."""
        options = {key: getattr(self, key) for key in ("hops", "t", "add_self_loops", "progress")}
        amounts = self.t if self.hops is None else self.hops
        with open_view(self, data, self.attr) as view:
            names = [self.out or self.attr]
            if isinstance(amounts, list):
                names = numbered_names(view, self.attr, self.out, amounts)
            x = view.features(self.attr).x
            graph = view.edge_index
            weight = view.edge_weight
            if x.dim() > 2:
                # An attribute has the nodes first. The function doubts that unless told the size.
                graph, weight = snapshot(graph, weight, len(x), view.directed), None
            out = diffuse(x, graph, weight, directed=view.directed, **options)
            for name, values in zip(names, out if isinstance(out, list) else [out], strict=True):
                view.write(name, values)
        return data

    def __repr__(self) -> str:
        return self._describe(hops=None, t=None, add_self_loops=True, attr="x", out=None)

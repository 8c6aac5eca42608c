"""Diffuse an attribute once, ahead of training."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._checks.options import check_flag
from .._jobs.diffusion import check_hops_or_time, diffuse
from .._jobs.precompute import map_columns
from .._runtime.docstrings import shares_arguments
from ._columns import inputs_by_columns
from ._hetero_view import open_view
from ._propagate import RSFPropagate
from ._transform import DEFAULT_WEIGHT, EdgeTypes, Transform, check_name


@shares_arguments(RSFPropagate)
class Diffuse(Transform):
    """Diffuse a node attribute by Sᵏ x, or by the heat kernel exp(t (S - I)) x.

    S = D^-½ W D^-½ is PyG's normalised adjacency. Nothing is sampled. With a list for `hops` or
    `t`, the results go to `x1`, `x2` and so on, in the list's order, and have the attribute's
    shape. So `Diffuse(hops=[1, 2, 3], add_self_loops=False)` is PyG's `SIGN(3)`.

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
        self.attr, self.out = check_name(attr, "attr"), check_name(out, "out", optional=True)

    def forward(self, data: Any) -> Any:
        """Add the diffused attribute to `data`, which PyG has copied."""
        names = "hops", "t", "add_self_loops", "directed", "progress"
        options, stem = {name: getattr(self, name) for name in names}, self.out or self.attr
        with open_view(self, data, self.attr) as view:
            if inputs := inputs_by_columns(view, self.attr, self.directed):
                out = map_columns(partial(diffuse, **options), *inputs)
            else:
                x = view.features(self.attr).x
                out = diffuse(x, view.edge_index, view.edge_weight, **options)
            if isinstance(out, list):
                for k, values in enumerate(out, 1):
                    view.write(f"{stem}{k}", values)
            else:
                view.write(stem, out)
        return data

    def __repr__(self) -> str:
        return self._describe(hops=None, t=None, add_self_loops=True, attr="x", out=None)

"""Fill in missing features once, ahead of training."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks.edges import as_edges
from .._checks.known import warn_of_default_fill
from .._checks.tensors import as_tensor, to_array
from .._graph import Graph, GraphLike, refuse_learned_weights, snapshot
from .._jobs.interpolation import check_fill_value, interpolate, root_degrees
from .._runtime.docstrings import shares_arguments
from .._torch.masks import as_entry_mask
from ._hetero_view import open_view
from ._propagate import RSFPropagate
from ._transform import DEFAULT_WEIGHT, EdgeTypes, Transform, check_name

_PASSED_ON = (
    "fill_value",
    "num_forests",
    "steps",
    "estimator",
    "tol",
    "directed",
    "seed",
    "progress",
)


@shares_arguments(RSFPropagate)
class RSFFeaturePropagation(Transform):
    """Fill in missing features by `tg_rsf.interpolate`, in place of PyG's `FeaturePropagation`.

    By default a missing value becomes the weighted mean of its neighbours' values, which keeps
    constants. PyG's transform normalises by D^-½ W D^-½, which keeps √d instead. It also stops
    after 40 steps from zero, which leaves nodes far from any known value too small.

    Across several node types, the attribute must have one width. On a type without it, all of it
    counts as missing, and is filled in.

    Args:
        missing_mask: What is missing: a boolean for each node or for each entry, node ids, or
            the name of an attribute that holds one of these. NaN in the data always counts too.
            Across node types, a tensor covers those that have `attr`, one after the other.
        normalization: `"rw"`, the default, takes means. `"sym"` is the limit of PyG's transform on
            an undirected graph: it interpolates D^-½ x, and multiplies by D^½.
        fill_value: The result where no path leads from a known value. The default is 0.
        attr: The attribute to fill in. The default is `"x"`.
        out: The attribute to write. By default, `attr`.
        edge_weight: The attribute with the weights. The default, `"edge_weight"`, is used where it
            is there; `None` ignores it. An `adj_t` holds its own weights.
            Unlike PyG, it does not fall back on `edge_attr`.
        num_forests: How many forests to average. The default is 1, or 8 if `steps` is given.
        steps: Twice this many sparse products follow the forests. The default depends on the graph
            and on what is missing.
        estimator: Has no effect: a tree holds one known node, so the two estimators agree.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import RSFFeaturePropagation
        >>> x = torch.tensor([[2.0, 1.0], [torch.nan, 5.0], [4.0, torch.nan]])
        >>> data = Data(x=x, edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]))
        >>> RSFFeaturePropagation(seed=0)(data).x.round()
        tensor([[2., 1.],
                [3., 5.],
                [4., 5.]])
    """

    _default_fill = False

    def __init__(
        self,
        missing_mask: Tensor | str | None = None,
        *,
        normalization: str = "rw",
        fill_value: float | None = None,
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
        if normalization not in ("rw", "sym"):
            raise ValueError(f"'normalization' is {normalization!r}. Pass 'rw' or 'sym'.")
        self.normalization = normalization
        if not (missing_mask is None or isinstance(missing_mask, str)):
            missing_mask = as_tensor(missing_mask, "missing_mask")
        self.missing_mask, self._default_fill = missing_mask, fill_value is None
        self.fill_value = 0.0 if fill_value is None else check_fill_value(fill_value)
        self.attr, self.out = check_name(attr, "attr"), check_name(out, "out", optional=True)

    def forward(self, data: Any) -> Any:
        """Add the completed attribute to `data`, which PyG has copied."""
        mask = self.missing_mask
        fill = self._fill if self.normalization == "rw" else self._fill_symmetric
        with open_view(self, data, self.attr) as view:
            x, given = view.features(self.attr)
            missing = x.isnan()
            if isinstance(mask, str):
                missing |= view.entry_mask(mask, x, "missing_mask")
            elif mask is not None:
                rows = slice(None) if given is None else given
                missing[rows] |= as_entry_mask(mask, x[rows], "missing_mask")
            if given is not None:
                missing[~given] = True
            view.write(self.out or self.attr, fill(x, ~missing, view.edge_index, view.edge_weight))
        return data

    def _fill(self, x: Tensor, known: Tensor, *graph: Any, **changes: Any) -> Tensor:
        if self._default_fill and self.fill_value == 0:
            changes.setdefault("fill_value", None)
        return interpolate(x, known, *graph, **{n: getattr(self, n) for n in _PASSED_ON} | changes)

    def _fill_symmetric(
        self, x: Tensor, known: Tensor, edge_index: GraphLike, weight: Any
    ) -> Tensor:
        if not isinstance(edge_index, Graph):
            edge_index, weight, _ = as_edges(edge_index, weight, len(x))
        refuse_learned_weights(weight, "the graph under normalization='sym'", "pass 'rw'")
        graph = snapshot(edge_index, weight, len(x), self.directed)
        root = root_degrees(graph._topology, x)
        root = root.where(root > 0, 1)
        filled = root * self._fill(x / root, known, graph, fill_value=math.nan)
        stranded = (filled.isnan() & ~known).reshape(len(x), x.shape[1:].numel())
        if self._default_fill and self.fill_value == 0 and stranded.any():
            warn_of_default_fill(int(stranded.sum()), to_array(stranded.all(dim=0)))
        return torch.where(
            known, x, filled.masked_fill(filled.isnan(), self.fill_value).to(x.dtype)
        )

    def __repr__(self) -> str:
        return self._describe(
            missing_mask=None, normalization="rw", fill_value=0.0, attr="x", out=None
        )

"""Fill in missing features once, ahead of training."""

from typing import Any

from torch import Tensor

from .._checks.features import as_features
from .._checks.known import as_entry_mask, check_fill_value
from .._checks.tensors import as_tensor
from .._interpolation import interpolate
from ._transform import DEFAULT_WEIGHT, EdgeType, Transform, check_name


class RSFFeaturePropagation(Transform):
    """Fill in missing features by `tg_rsf.interpolate`, in place of PyG's `FeaturePropagation`.

    A missing value becomes the weighted mean of its neighbours' values, so constants are kept.
    PyG's transform normalises by D^-½ W D^-½, which keeps √d instead, and stops after 40 steps
    from zero, which leaves nodes far from any known value too small. Arguments not listed are
    those of `tg_rsf.interpolate`.

    Args:
        missing_mask: What is missing: a boolean for each node or for each entry, node ids, or
            the name of an attribute that holds one of these. NaN in the data always counts too.
        attr: The attribute to fill in.
        out: The attribute to write. By default, `attr`.
        edge_weight: As in `RSFPropagate`. Unlike PyG, it does not fall back on `edge_attr`.
        edge_type: As in `RSFPropagate`.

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

    def __init__(
        self,
        missing_mask: Tensor | str | None = None,
        *,
        fill_value: float = 0.0,
        attr: str = "x",
        out: str | None = None,
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeType | None = None,
        num_forests: int | None = None,
        steps: int | None = None,
        estimator: str | None = None,
        tol: float | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        self._set_sampling(num_forests, steps, estimator, tol, directed, seed, progress)
        if not (missing_mask is None or isinstance(missing_mask, str)):
            missing_mask = as_tensor(missing_mask, "missing_mask")
        self.missing_mask, self.fill_value = missing_mask, check_fill_value(fill_value)
        self.attr, self.out = check_name(attr, "attr"), check_name(out, "out", optional=True)

    def forward(self, data: Any) -> Any:
        """Add the completed attribute to `data`, which PyG has copied."""
        view, mask = self._view(data), self.missing_mask
        x = as_features(view.read(self.attr, "attr"), self.attr)
        missing = x.isnan()
        if mask is not None:
            mask = view.read(mask, "missing_mask") if isinstance(mask, str) else mask
            missing |= as_entry_mask(mask, x, "missing_mask")
        filled = interpolate(
            x,
            ~missing,
            view.edge_index,
            view.edge_weight,
            fill_value=self.fill_value,
            num_forests=self.num_forests,
            steps=self.steps,
            estimator=self.estimator,
            tol=self.tol,
            directed=self.directed,
            seed=self.seed,
            progress=self.progress,
        )
        view.write(self.out or self.attr, filled)
        return data

    def __repr__(self) -> str:
        return self._describe(missing_mask=None, fill_value=0.0, attr="x", out=None)

"""A value with its standard error. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._checks.tensors import as_tensor
from ._runtime.notebook import html_view


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value with its standard error.

    Attributes:
        value: The estimate: a tensor, or pandas where the call gives its results by id.
        stderr: The standard error of each entry, in the shape and dtype of `value`. Its square is
            unbiased for the entry's variance. It has no gradient.
        num_forests: How many forests were sampled.

    Examples:
        >>> import torch, tg_rsf
        >>> found = tg_rsf.estimate(torch.randn(2, 5), torch.tensor([[0, 1], [1, 0]]))
        >>> found.value.shape, found.stderr.shape, found.num_forests
        (torch.Size([2, 5]), torch.Size([2, 5]), 4)
    """

    value: Tensor
    stderr: Tensor
    num_forests: int

    def __repr__(self) -> str:
        value = as_tensor(self.value, "value").detach().cpu().double()
        stderr = as_tensor(self.stderr, "stderr").cpu().double()
        if value.dim() == 0:
            summary = f"value={value:.6g}, stderr={stderr:.2g}"
        else:
            root = max(value.numel(), 1) ** 0.5
            summary = (
                f"shape={list(value.shape)}, rms_value={value.norm() / root:.3g}, "
                f"rms_stderr={stderr.norm() / root:.2g}"
            )
        return f"Estimate({summary}, num_forests={self.num_forests})"

    def _repr_html_(self) -> str:
        forests = {"forests": self.num_forests}
        if self.value.ndim == 0:
            number = {"value": self.value.item(), "stderr": self.stderr.item()}
            return html_view("Estimate", number | forests)
        facts = {"shape": list(self.value.shape), **forests}
        return html_view("Estimate", facts, value=self.value, stderr=self.stderr)


torch.serialization.add_safe_globals([Estimate])

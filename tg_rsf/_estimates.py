"""A value with its standard error. Users' files name this module, so the class stays here."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value with its standard error.

    Attributes:
        value: The estimate.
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
        value, stderr = self.value.detach().cpu().double(), self.stderr.cpu().double()
        if value.dim() == 0:
            summary = f"value={value:.6g}, stderr={stderr:.2g}"
        else:
            root = max(value.numel(), 1) ** 0.5
            summary = (
                f"shape={list(value.shape)}, rms_value={value.norm() / root:.3g}, "
                f"rms_stderr={stderr.norm() / root:.2g}"
            )
        return f"Estimate({summary}, num_forests={self.num_forests})"


torch.serialization.add_safe_globals([Estimate])

"""Keep what was built from some tensors for as long as their values stay the same.

torch's version counter cannot tell: it misses edits through `.data` or NumPy, and the steps of
fused optimisers. So a tensor on the CPU is hashed at each call. One on a device is compared with a
copy that stays there, which spares the transfer of its values.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
import xxhash
from torch import Tensor

from .._checks.tensors import to_array

T = TypeVar("T")


def fingerprint(tensor: Tensor | None) -> Hashable:
    """Digest a tensor. On a device, only its form goes in."""
    if tensor is None:
        return None
    if not tensor.is_cpu:
        return tensor.dtype, tensor.shape, tensor.device
    values = to_array(tensor)
    by_column = values.flags.f_contiguous
    digest = xxhash.xxh3_64_intdigest(values.ravel("F" if by_column else "C").view(np.uint8).data)
    return tensor.dtype, tensor.shape, by_column, digest


class _Built(NamedTuple):
    """One object holds all three, so that another thread never sees a mix of two calls."""

    value: Any
    key: Hashable = None
    copies: Sequence[Tensor] = ()


class LastBuilt(Generic[T]):
    """What was last built from some tensors."""

    def __init__(self, value: T | None = None) -> None:
        self._built = _Built(value)

    @property
    def value(self) -> T | None:
        return self._built.value

    def clear(self) -> None:
        self._built = _Built(None)

    def get(self, tensors: Sequence[Tensor | None], rest: Hashable, build: Callable[[], T]) -> T:
        """Return the last value, or build one if the tensors or the `rest` of its inputs differ."""
        key = *map(fingerprint, tensors), rest
        on_device = [tensor for tensor in tensors if tensor is not None and not tensor.is_cpu]
        built = self._built
        if built.key != key or not all(map(torch.equal, built.copies, on_device)):
            # Let go of the old value before the new one takes its memory.
            del built
            self.clear()
            built = _Built(build(), key, [tensor.detach().clone() for tensor in on_device])
            self._built = built
        return built.value

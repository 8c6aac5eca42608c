"""Tell whether a tensor has changed, without keeping a copy of it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._checks.tensors import to_array
from .kernels import checksum

T = TypeVar("T")


def fingerprint(tensor: Tensor | None) -> Hashable:
    """Digest the values, since torch's version counter misses edits through `.data` or NumPy."""
    if tensor is None:
        return None
    values = to_array(tensor)
    by_column = values.flags.f_contiguous
    octets = values.ravel("F" if by_column else "C").view(np.uint8)
    whole = octets.size - octets.size % 8
    content = checksum(octets[:whole].view(np.uint64)), octets[whole:].tobytes()
    return tensor.dtype, values.shape, by_column, content


def identity(tensor: Tensor | None) -> Hashable:
    """Identify a tensor off the CPU, whose values are costly to fetch, by its memory and version.

    That holds only while the tensor is alive. Any other tensor gets an identity that equals none.
    """
    if tensor is None:
        return None
    if tensor.is_cpu or tensor.is_inference():
        return object()
    return tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor._version


class _Seen(NamedTuple):
    """A key and its value. `tensors` keeps alive those that the key knows by their address."""

    key: Hashable
    value: Any
    tensors: Sequence[Tensor | None] = ()


class LastBuilt(Generic[T]):
    """What was last built from some tensors. It is kept for as long as they stay the same."""

    def __init__(self, value: T | None = None) -> None:
        self.value = value
        self._by_values: _Seen | None = None
        self._by_address: _Seen | None = None

    def clear(self) -> None:
        self.value = self._by_values = self._by_address = None

    def get(self, tensors: Sequence[Tensor | None], rest: Hashable, build: Callable[[], T]) -> T:
        """Return the last value, or build one if the tensors or the `rest` of its inputs differ."""
        address, seen = (*map(identity, tensors), rest), self._by_address
        if seen and seen.key == address:
            return seen.value
        values, seen = (*map(fingerprint, tensors), rest), self._by_values
        if seen is None or seen.key != values:
            # Let go of the old value before the new one takes its memory.
            del seen
            self.clear()
            seen = self._by_values = _Seen(values, build())
            self.value = seen.value
        on_cpu = any(tensor is not None and tensor.is_cpu for tensor in tensors)
        self._by_address = None if on_cpu else _Seen(address, seen.value, tensors)
        return seen.value

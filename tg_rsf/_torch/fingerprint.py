"""Tell whether a tensor has changed, without keeping a copy of it."""

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from .._checks.tensors import to_array
from .kernels import checksum


def fingerprint(tensor: Tensor | None) -> Hashable:
    """From the values, as torch's version counter misses edits through `.data` or NumPy."""
    if tensor is None:
        return None
    values = to_array(tensor)
    by_column = values.flags.f_contiguous
    octets = values.ravel("F" if by_column else "C").view(np.uint8)
    whole = octets.size - octets.size % 8
    content = checksum(octets[:whole].view(np.uint64)), octets[whole:].tobytes()
    return tensor.dtype, values.shape, by_column, content


def identity(tensor: Tensor | None) -> Hashable:
    """For a tensor off the CPU, whose values are costly to fetch: its memory and its version.

    It holds only while the tensor is alive. Where it cannot vouch, it equals no other.
    """
    if tensor is None:
        return None
    if tensor.is_cpu or tensor.is_inference():
        return object()
    return tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor._version

"""A checksum at the speed of memory. It notices accidents, and is not meant to resist attack."""

import numpy as np

from .._runtime.arrays import Array, u64
from .._runtime.hashing import NODE_STRIDE, scramble
from .._runtime.jit import kernel


@kernel
def checksum(words: Array) -> np.uint64:
    """A change to one word always shows, and any other but for a chance of about 2⁻⁶⁴."""
    total, offset = u64(0), u64(0)
    for k in range(words.size):
        offset += NODE_STRIDE
        total += scramble(words[k] + offset)
    return total

"""Random numbers as hashes of a key and some counters, so that no generator has a state.

A draw then depends neither on the order of the work nor on the number of threads. A user's seed
gives a key for each of its independent streams.
"""

from enum import IntEnum

import numpy as np

from .arrays import Array, i64, u64
from .jit import inlined, kernel

NODE_STRIDE = u64(0x9E3779B97F4A7C15)
DRAW_STRIDE = u64(0xD1B54A32D192ED03)


@inlined
def scramble(bits: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u64(27))) * u64(0x94D049BB133111EB)
    return bits ^ (bits >> u64(31))


@inlined
def to_unit_interval(bits: np.uint64) -> float:
    return float(i64(bits >> u64(11))) * 2.0**-53


@kernel
def draw_for_pairs(key: np.uint64, first: Array, second: Array, out: Array) -> None:
    """A uniform number in [0, 1) for each ordered pair of node ids."""
    for e in range(out.size):
        pair = u64(first[e]) * NODE_STRIDE + u64(second[e]) * DRAW_STRIDE
        out[e] = to_unit_interval(scramble(key + pair))


# --- A seed's streams ---------------------------------------------------------------------------

_MASK = (1 << 64) - 1


class Stream(IntEnum):
    """A seed's streams besides its forests, which take the numbers from zero up."""

    DROPOUT = -2
    SOLUTION = -3
    ADJOINT = -4
    ROUNDING = -5


def derive_seed(seed: int, stream: int) -> int:
    """A 64-bit key for one of a seed's independent streams, by two rounds of SplitMix64."""
    bits = 0
    for word in (seed, stream):
        bits = (bits + (word + 1) * 0x9E3779B97F4A7C15) & _MASK
        bits = ((bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
        bits = ((bits ^ (bits >> 27)) * 0x94D049BB133111EB) & _MASK
        bits ^= bits >> 31
    return bits

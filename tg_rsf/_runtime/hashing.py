"""Random numbers as hashes of a key and some counters, so that no generator has a state."""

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

"""Sizes and magnitudes past which input is refused, before anything is allocated."""

MAX_NODES = 1_000_000_000
MAX_EDGES = 2_000_000_000
MAX_MAPPED_EDGES = 10_000_000_000
MAX_CLASSES = 1_000_000
MAX_FORESTS = 10_000_000
MAX_STEPS = 1_000_000
# Products and squares of two or three such numbers stay within float64.
MAX_MAGNITUDE = 1e60
MIN_MAGNITUDE = 1e-60
# The sparse rows on a GPU have 32-bit indices.
MAX_DEVICE_INDEX = 2**31 - 1

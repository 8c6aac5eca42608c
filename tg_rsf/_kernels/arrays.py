"""The types that kernels share.

Indices are unsigned, which spares numba a test for negative values at every access.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Casts. numba widens and unifies integers by rules of its own, which NumPy's types do not describe.
u32: Any = np.uint32
u64: Any = np.uint64
i64: Any = np.int64

Array = NDArray[Any]

Csr = tuple[Array, Array, Array]
"""Row starts and columns (uint32), and weights. No weights means that all are one."""

Panel = NDArray[Any]
"""A few columns of every node: see `lanes`."""

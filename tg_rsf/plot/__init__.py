"""Pictures of forests, signals and errors. Each function draws on an `Axes`, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as missing:
    raise ImportError(
        "tg_rsf.plot needs matplotlib. In tg_rsf's clone, run: pip install '.[plot]'"
    ) from missing

from ._curves import error, selection
from ._nodes import forest, signal

__all__ = ["error", "forest", "selection", "signal"]

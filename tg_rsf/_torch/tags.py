"""What the compiler has to know about every one of our custom ops."""

from typing import Any

import torch

# The ops work on the host, which a CUDA graph would capture once and never run again. Releases of
# torch that lack the tag also lack the argument that takes it.
HOST_OP: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)

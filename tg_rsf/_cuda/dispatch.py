"""Keep tensors on their GPU, for the routes that the torch backend covers."""

import math

import torch
from torch import Tensor

from .._checks.limits import MAX_MAGNITUDE
from .._problem.cache import GraphCache
from .._runtime.caller import warn
from .._runtime.executor import Executor
from .._solve.estimator import Estimator
from .._solve.request import HOST
from .estimator import DeviceEstimator

# On the CPU the numba kernels are faster, and other devices may lack float64.
DEVICE_TYPES = frozenset({"cuda"})


def wanted_device(x: Tensor) -> str:
    """Return the device to ask a route for, which is `HOST` unless the torch backend serves `x`."""
    return str(x.device) if x.device.type in DEVICE_TYPES and x.numel() else HOST


def apply_on_device(
    graph: GraphCache,
    estimator: Estimator,
    x: Tensor,
    seed: int,
    is_derivative: bool,
    executor: Executor,
) -> Tensor | None:
    """Return the estimate, or `None` where the CPU must do the work or say what is wrong with x."""
    try:
        matrix = (x if x.dtype == torch.float64 else x.float()).detach().reshape(len(x), -1)
        # This is the one value that a call reads back. It finds NaN, and decides the precision.
        peak = float(matrix.abs().amax())
        if not is_derivative and not peak < MAX_MAGNITUDE:
            return None
        # The result may not be a view, which autograd would forbid the caller to change in place.
        out = matrix.new_empty(x.shape)
        if math.isfinite(peak):
            # An estimator and its transpose have the same forests, and so share one copy.
            copy = graph.get(
                ("device estimator", estimator.forests),
                lambda: DeviceEstimator(estimator, x.device),
            )
            copy.apply(graph, estimator, matrix, out.view_as(matrix), peak, seed, executor)
        else:
            out.fill_(math.nan)
        return out.to(x.dtype)
    except torch.cuda.OutOfMemoryError:
        # The result needs room too. The next call tries again.
        graph.forget("device estimator")
        graph.forget("device graph")
    warn(
        f"{x.device} has no room to smooth 'x', so that is done on the CPU instead. "
        "Free some of its memory, or move 'x' to the CPU yourself.",
        RuntimeWarning,
    )
    return None

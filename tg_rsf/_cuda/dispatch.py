"""Keep tensors on their GPU, for the calls that the torch backend covers."""

import logging
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._checks.limits import MAX_MAGNITUDE
from .._runtime.arrays import Array
from .._runtime.caller import warn
from .._solve.estimator import Estimator, EstimatorState
from .._solve.prepared import PreparedOperator
from .._torch.convert import as_matrix, new_executor
from .estimator import DeviceEstimator, runs_on_device
from .operator import forget_copies

# On the CPU the numba kernels are faster, and other devices may lack float64.
DEVICE_TYPES = frozenset({"cuda"})

_log = logging.getLogger("tg_rsf")


class _Resident:
    """A prepared operator on one device. It must not refer to that, or neither would be freed."""

    def __init__(self) -> None:
        self.states: dict[bool, EstimatorState | None] = {}
        self.estimator: DeviceEstimator | None = None


_RESIDENTS: WeakKeyDictionary[PreparedOperator, dict[torch.device, _Resident]] = WeakKeyDictionary()


def stays_on_device(x: Tensor) -> bool:
    return x.device.type in DEVICE_TYPES and x.numel() > 0


def _covered_state(
    prepared: PreparedOperator, transposed: bool, progress: bool
) -> EstimatorState | None:
    executor = new_executor(progress)
    size = prepared.setup.system.topology.size
    state = executor.run(lambda: prepared.state(executor, transposed), size)
    return state if runs_on_device(state) else None


def apply_on_device(
    prepared: PreparedOperator,
    x: Tensor,
    seed: int,
    transposed: bool,
    is_derivative: bool,
    progress: bool,
    check_scores: Callable[[PreparedOperator, Array, Array], None],
) -> Tensor | None:
    """The result, or `None` where the CPU must do the work or say what is wrong with `x`.

    `check_scores` gets labels and their scores on the CPU, if some node has no score.
    """
    if not isinstance(prepared.method, Estimator):
        return None
    residents = _RESIDENTS.setdefault(prepared, {})
    resident = residents.get(x.device) or residents.setdefault(x.device, _Resident())
    if transposed not in resident.states:
        resident.states[transposed] = _covered_state(prepared, transposed, progress)
    if (state := resident.states[transposed]) is None:
        return None
    try:
        out = _estimate(resident, state, x.detach(), seed, is_derivative, progress)
        if out is None:
            return None
        of_labels = prepared.method.options.local and not is_derivative
        if of_labels and not out.view(len(x), -1).any(1).all():
            check_scores(prepared, as_matrix(x), as_matrix(out))
        return out.to(x.dtype)
    except torch.cuda.OutOfMemoryError:
        # The result needs room too. The next call tries again.
        resident.estimator = None
        forget_copies(prepared.setup.system.topology)
    warn(
        f"{x.device} has no room to smooth 'x', so that is done on the CPU instead. "
        "Free some of its memory, or move 'x' to the CPU yourself.",
        RuntimeWarning,
    )
    return None


def _estimate(
    resident: _Resident,
    state: EstimatorState,
    x: Tensor,
    seed: int,
    is_derivative: bool,
    progress: bool,
) -> Tensor | None:
    """In the shape of `x`, and in float32 unless that is in float64."""
    matrix = (x if x.dtype == torch.float64 else x.float()).reshape(len(x), -1)
    # The one value that a call reads back. It finds NaN, and decides the precision.
    peak = float(matrix.abs().amax())
    if not is_derivative and not peak < MAX_MAGNITUDE:
        return None
    # Not a view, which autograd would forbid the caller to change in place.
    out = matrix.new_empty(x.shape)
    if not math.isfinite(peak):
        return out.fill_(math.nan)
    estimator = resident.estimator = resident.estimator or DeviceEstimator(state, x.device)
    executor, arguments = new_executor(progress), (state, matrix, out.view_as(matrix), peak, seed)
    # A size of zero keeps the job on this thread, which has the caller's CUDA stream.
    executor.run(lambda: estimator.apply(*arguments, executor), 0)
    plan = state.plan
    _log.debug("%s, %d products, %d forests", x.device, plan.num_products, plan.num_forests)
    return out

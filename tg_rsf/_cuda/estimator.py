"""The estimator on a torch device, with the plan and the forests that it has on the host."""

import torch
from torch import Tensor

from .._linalg.operator import Iterates
from .._linalg.polynomial import Polynomial
from .._runtime.arrays import DOUBLE, SINGLE, DType
from .._runtime.executor import Executor
from .._solve.estimator import EstimatorState, estimate_block
from .backend import TorchBackend, torch_dtype
from .forests import FORESTS_PER_PRODUCT, DeviceForestCache
from .operator import DeviceOperator, can_copy
from .sparse import MAX_INDEX

# Wide panels launch fewer kernels. A call holds about ten panels' worth, so they have a limit.
_PANEL_BYTES = 64 << 20
_LEAST_WIDTH = 32


def runs_on_device(state: object) -> bool:
    """Whether a method's state has only parts that the torch backend knows."""
    if not isinstance(state, EstimatorState):
        return False
    plan, topology = state.plan, state.setup.system.topology
    largest_index = max(topology.num_entries, FORESTS_PER_PRODUCT * (topology.num_nodes + 1))
    return (
        isinstance(plan.presmooth, Polynomial)
        and isinstance(plan.postsmooth, Polynomial)
        and can_copy(state.operator)
        and largest_index <= MAX_INDEX
    )


class DeviceEstimator:
    """What one device keeps of a prepared operator, for both the map and its transpose.

    Threads may share it: at worst two of them make the same copy.
    """

    def __init__(self, state: EstimatorState, device: torch.device) -> None:
        self._device = device
        self.forests = DeviceForestCache(state.forests, state.plan.num_forests, state.plan.by_root)
        self._operators: dict[tuple[bool, DType], DeviceOperator] = {}

    def _operator(self, state: EstimatorState, dtype: DType) -> DeviceOperator:
        key = state.operator.transposed, dtype
        if key not in self._operators:
            self._operators[key] = DeviceOperator(state.operator, self._device, dtype)
        return self._operators[key]

    def apply(
        self,
        state: EstimatorState,
        x: Tensor,
        out: Tensor,
        peak: float,
        seed: int,
        executor: Executor,
    ) -> None:
        """Set `out` to `Estimator.apply`'s result. Both are [N, F], in float32 or float64."""
        plan, given = state.plan, DOUBLE if x.dtype == torch.float64 else SINGLE
        dtype = state.setup.summary.estimator_precision(given, peak)
        operator, forests = self._operator(state, dtype), self.forests.forests(seed, executor)
        rows = operator.num_rows, operator.work_rows
        width = max(_PANEL_BYTES // (len(x) * dtype.itemsize), _LEAST_WIDTH)
        columns = range(0, x.size(1), width)
        executor.progress.total = len(columns) * (plan.num_products + plan.num_forests)
        for first in columns:
            block = x[:, first : first + width].to(torch_dtype(dtype)).contiguous()
            backend = TorchBackend(*rows, dtype, block.size(1), self._device, executor)
            panels = Iterates(*backend.allocate(3))
            operator.restrict_rhs(block, panels)
            solution, means = estimate_block(operator, backend, panels, plan, forests)
            out[:, first : first + width].copy_(operator.back_substitute(solution, means, block))

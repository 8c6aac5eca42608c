"""The estimator on a torch device, with the plan and the forests that it has on the host."""

import torch
from torch import Tensor

from .._linalg.operator import Iterates
from .._problem.cache import GraphCache
from .._runtime.arrays import DOUBLE, SINGLE, DType
from .._runtime.executor import Executor
from .._solve.estimator import Estimator, estimate_block
from .backend import TorchBackend, torch_dtype
from .forests import DeviceForestCache
from .operator import DeviceOperator


class DeviceEstimator:
    """What one device keeps of an estimator, for both the map and its transpose.

    Threads may share it: at worst two of them make the same copy.
    """

    def __init__(self, host: Estimator, device: torch.device) -> None:
        self._device = device
        self.forests = DeviceForestCache(host.forests, host.plan.num_forests, host.plan.by_root)
        self._operators: dict[tuple[bool, DType], DeviceOperator] = {}

    def apply(
        self,
        graph: GraphCache,
        host: Estimator,
        x: Tensor,
        out: Tensor,
        peak: float,
        seed: int,
        executor: Executor,
    ) -> None:
        """Set `out` to what `host` would give for `x`. Both are [N, F], in float32 or float64."""
        plan, width = host.plan, host.route.block_width
        dtype = host.route.precision_for(DOUBLE if x.dtype == torch.float64 else SINGLE, peak)
        key = host.operator.transposed, dtype
        if key not in self._operators:
            self._operators[key] = DeviceOperator(host.operator, graph, self._device, dtype)
        operator, forests = self._operators[key], self.forests.forests(seed, executor)
        columns = range(0, x.size(1), width)
        executor.progress.total = len(columns) * (plan.num_products + plan.num_forests)
        for first in columns:
            block = x[:, first : first + width].to(torch_dtype(dtype)).contiguous()
            backend = TorchBackend(
                operator.num_rows, operator.work_rows, dtype, block.size(1), self._device, executor
            )
            panels = Iterates(*backend.allocate(3))
            operator.restrict_rhs(block, panels)
            solution, means = estimate_block(operator, backend, panels, plan, forests)
            out[:, first : first + width].copy_(operator.back_substitute(solution, means, block))

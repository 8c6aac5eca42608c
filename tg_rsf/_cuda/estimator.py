"""The estimator on a torch device, which keeps the features and their gradient there.

The host plans, and samples the forests. They go to the device as sparse matrices, and the host's
own cycle then runs on the torch backend. Whatever else a route asks for is left to the host, as is
the solver where the forests fail.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._checks.limits import MAX_MAGNITUDE
from .._linalg.backend import Correction, NoiseWeights
from .._linalg.operators import Iterates, LinearOperator
from .._problem import csr
from .._problem.topology import GraphCache
from .._runtime.arrays import DOUBLE, SINGLE, Array, Csr, DType
from .._runtime.caller import warn
from .._runtime.executor import Executor
from .._sampling.forests import ForestCache, ForestSet, LocalForestSet, TreeBatch
from .._solve.estimator import Estimator, estimate_block
from .._solve.prepared import PreparedOperator, Worker, log_stats
from .._solve.rounds import Rounds
from .._solve.route import DEVICE_FORESTS_PER_PRODUCT, HOST, Stats
from .backend import (
    DeviceOperator,
    DeviceTrees,
    TorchBackend,
    torch_dtype,
    upload_column,
    upload_rows,
)

# On the CPU the numba kernels are faster, and other devices may lack float64.
DEVICE_TYPES = frozenset({"cuda"})
# Wide panels launch fewer kernels. A call holds about ten panels, so they have a limit.
DEVICE_PANEL_BYTES = 64 << 20
DEVICE_LEAST_WIDTH = 32
# A model may call a layer a few times before the backward pass, and has a seed for `eval()` too.
DEVICE_KEPT_SEEDS = 4
# Seeds before the last are kept only up to this many nodes in all, at 12 to 24 bytes each.
DEVICE_KEPT_NODES = 1 << 24


def wanted_device(x: Tensor) -> str:
    """Return the device to ask a route for, which is `HOST` unless the torch backend serves `x`."""
    return str(x.device) if x.device.type in DEVICE_TYPES and x.numel() else HOST


class Pass(NamedTuple):
    """One pass of a call. A derivative has the `rounds` of its forward pass, and passes NaN on."""

    seed: int
    transposed: bool
    is_derivative: bool
    rounds: Array | None


def apply_on_device(
    graph: GraphCache, prepared: PreparedOperator, x: Tensor, wanted: Pass, executor: Executor
) -> tuple[Tensor, Stats] | None:
    """Return the estimate, or `None` where the CPU must do the work or say what is wrong with x."""

    def job(method: Worker) -> tuple[Tensor, Stats] | None:
        if isinstance(method, Estimator) and method.route.device != HOST:
            return _estimate(graph, method, x, wanted, executor)
        return None

    try:
        return prepared.run(job, executor, wanted.transposed)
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


def _estimate(
    graph: GraphCache, estimator: Estimator, x: Tensor, wanted: Pass, executor: Executor
) -> tuple[Tensor, Stats] | None:
    matrix = (x if x.dtype == torch.float64 else x.float()).detach().reshape(len(x), -1)
    # Reading this back finds NaN, and decides the precision.
    peak = float(matrix.abs().amax())
    if not wanted.is_derivative and not peak < MAX_MAGNITUDE:
        return None
    # The result may not be a view, which autograd would forbid the caller to change in place.
    out = matrix.new_empty(x.shape)
    if not math.isfinite(peak):
        return out.fill_(math.nan).to(x.dtype), Stats(estimator.route, 0, 0)
    # An estimator and its transpose have the same forests, and so share one copy.
    copy = graph.get(
        ("device estimator", estimator.forests), lambda: DeviceEstimator(estimator, x.device)
    )
    columns = DeviceColumns(matrix, out.view_as(matrix), peak, wanted.rounds)
    stats = copy.apply(graph, estimator, columns, wanted.seed, executor)
    log_stats(stats)
    return out.to(x.dtype), stats


class _HostTrees(NamedTuple):
    """`DeviceTrees` on the host.

    `maps` holds (restrict, prolong), and then the transposed map's pair if that differs.
    """

    maps: list[tuple[Csr, Csr]]
    scale: Array
    num_forests: int

    def upload(self, device: torch.device, dtype: DType, transposed: bool) -> DeviceTrees:
        restrict, prolong = (upload_rows(m, device, dtype) for m in self.maps[-int(transposed)])
        return DeviceTrees(restrict, upload_column(self.scale, device, dtype), prolong)


def _as_matrices(batch: TreeBatch, by_root: bool) -> _HostTrees:
    """Turn the forests into sparse matrices that sum over each tree and spread the sums again."""
    count = len(batch.scales)
    scale = np.concatenate(batch.scales)
    firsts = np.cumsum([0] + [part.size for part in batch.scales[:-1]], dtype=np.uint32)

    def incidence(index: Array) -> Csr:
        trees = np.empty(index.shape[::-1], np.uint32)
        np.add(index, firsts[:, None], out=trees.T)
        indptr = np.arange(0, trees.size + 1, count, dtype=np.uint32)
        return Csr(indptr, trees.reshape(-1), csr.NO_WEIGHTS)

    prolong = incidence(batch.prolong_index)
    restrict = incidence(batch.restrict_index) if by_root else prolong
    pairs = [(restrict, prolong), (prolong, restrict)][: 1 + by_root]
    return _HostTrees([(csr.transpose(a, scale.size), b) for a, b in pairs], scale, count)


def _in_groups(forests: LocalForestSet, by_root: bool, executor: Executor) -> Iterator[_HostTrees]:
    """Yield the forests a few at a time, and sample those that the host has not kept."""
    for first in range(0, len(forests.indices), DEVICE_FORESTS_PER_PRODUCT):
        group = slice(first, first + DEVICE_FORESTS_PER_PRODUCT)
        if forests.kept is None:
            batch = forests.sampler.sample(forests.seed, forests.indices[group], executor)
        else:
            batch = forests.kept.part(group)
        yield _as_matrices(cast(TreeBatch, batch), by_root)


@dataclass(frozen=True)
class DeviceForestSet(ForestSet):
    """The forests of `host`, for a device.

    If the host keeps its forests, `kept` holds them as matrices and `copies` their uploads.
    Otherwise they are sampled and uploaded again for each block of columns.
    """

    host: LocalForestSet
    by_root: bool
    kept: list[_HostTrees] | None
    copies: dict[tuple[int, DType, bool], DeviceTrees]

    def correct(
        self, operator: LinearOperator, backend: TorchBackend, correction: Correction
    ) -> None:
        transposed = operator.transposed and self.by_root
        groups = self.kept or _in_groups(self.host, self.by_root, backend.executor)
        for number, group in enumerate(groups):
            key = number, backend.dtype, transposed
            trees = self.copies.get(key) or group.upload(backend.device, backend.dtype, transposed)
            if self.kept:
                self.copies[key] = trees
            backend.add_trees(correction, operator.diagonal, trees, 1.0 / len(self.host.indices))
            correction = correction._replace(source=correction.target, gain=1.0)
            backend.executor.progress.advance(group.num_forests)


class DeviceForestCache:
    """The last few seeds' forests for one device."""

    def __init__(self, host: ForestCache, num_forests: int, by_root: bool) -> None:
        self._host = host
        self._indices = range(num_forests)
        self._by_root = by_root
        # Newest first. It is replaced and never changed, so threads need no lock.
        self._recent: list[DeviceForestSet] = []

    def _sample(self, seed: int, executor: Executor) -> DeviceForestSet:
        host = self._host.forests(seed, self._indices, True, executor)
        kept = None if host.kept is None else list(_in_groups(host, self._by_root, executor))
        return DeviceForestSet(host, self._by_root, kept, {})

    def forests(self, seed: int, executor: Executor) -> DeviceForestSet:
        recent = self._recent
        found = next((entry for entry in recent if entry.host.seed == seed), None)
        found = found or self._sample(seed, executor)
        room = DEVICE_KEPT_NODES // (len(self._indices) * found.host.sampler.forest_size)
        others = [entry for entry in recent if entry is not found]
        self._recent = [found, *others[: min(room, DEVICE_KEPT_SEEDS - 1)]]
        return found


class DeviceColumns(NamedTuple):
    """Features and their result, both [N, F], with their largest magnitude and any given rounds."""

    x: Tensor
    out: Tensor
    peak: float
    rounds: Array | None


class DeviceEstimator:
    """What one device keeps of an estimator, for both the map and its transpose.

    Threads may share it: at worst two of them make the same copy.
    """

    def __init__(self, host: Estimator, device: torch.device) -> None:
        self._device = device
        self.forests = DeviceForestCache(host.forests, host.plan.num_forests, host.plan.by_root)
        self._operators: dict[tuple[bool, DType], DeviceOperator] = {}
        self._weights: dict[bool, NoiseWeights] = {}

    def apply(
        self,
        graph: GraphCache,
        host: Estimator,
        features: DeviceColumns,
        seed: int,
        executor: Executor,
    ) -> Stats:
        """Set `features.out` to what `host` would give."""
        x, out, peak, given = features
        plan = host.plan
        column_bytes = len(x) * host.route.precision.itemsize
        width = max(DEVICE_PANEL_BYTES // column_bytes, DEVICE_LEAST_WIDTH)
        dtype = host.route.precision_for(DOUBLE if x.dtype == torch.float64 else SINGLE, peak)
        key = host.operator.transposed, dtype
        if key not in self._operators:
            self._operators[key] = DeviceOperator(host.operator, graph, self._device, dtype)
        operator = self._operators[key]
        forests = self.forests.forests(seed, executor)
        columns = range(0, x.size(1), width)
        executor.progress.total = len(columns) * (plan.num_products + plan.num_forests)
        given = given if plan.noise else None
        weights = self._noise_weights(host) if given is None else None
        taken = np.empty(x.size(1), np.int64)
        for first in columns:
            block = x[:, first : first + width].to(torch_dtype(dtype)).contiguous()
            backend = TorchBackend(
                operator.num_rows, operator.work_rows, dtype, block.size(1), self._device, executor
            )
            panels = Iterates(*backend.allocate(3))
            operator.restrict_rhs(block, panels)
            rounds = Rounds.of_block(given, weights, first, backend.width)
            solution, means = estimate_block(operator, backend, panels, plan, forests, rounds)
            taken[first : first + width] = rounds.counts
            out[:, first : first + width].copy_(operator.back_substitute(solution, means, block))
        return Stats(host.route, plan.products_with(taken), plan.num_forests, taken)

    def _noise_weights(self, host: Estimator) -> NoiseWeights | None:
        transposed = host.operator.transposed
        if transposed not in self._weights and (found := host.noise_weights()):
            copies = (upload_column(values, self._device, DOUBLE) for values in found)
            self._weights[transposed] = NoiseWeights._make(copies)
        return self._weights.get(transposed)

"""Forests that the numba kernels sample, and that a torch device sums over."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch

from .._linalg.backend import Correction
from .._linalg.operator import LinearOperator
from .._problem import csr
from .._runtime import tuning
from .._runtime.arrays import Array, Csr, DType
from .._runtime.executor import Executor
from .._sampling.batches import TreeBatch
from .._sampling.forest_set import ForestCache, ForestSet, LocalForestSet
from .backend import DeviceTrees, TorchBackend
from .sparse import upload_column, upload_rows


class _Trees(NamedTuple):
    """`DeviceTrees` on the host.

    `maps` holds (restrict, prolong), and then the transposed map's pair if that differs.
    """

    maps: list[tuple[Csr, Csr]]
    scale: Array
    num_forests: int

    def upload(self, device: torch.device, dtype: DType, transposed: bool) -> DeviceTrees:
        restrict, prolong = (upload_rows(m, device, dtype) for m in self.maps[-int(transposed)])
        return DeviceTrees(restrict, upload_column(self.scale, device, dtype), prolong)


def _as_matrices(batch: TreeBatch, by_root: bool) -> _Trees:
    """Turn the forests into sparse matrices that sum over each tree and spread the sums again."""
    count, scale = len(batch.scales), np.concatenate(batch.scales)
    firsts = np.cumsum([0] + [part.size for part in batch.scales[:-1]], dtype=np.uint32)

    def incidence(index: Array) -> Csr:
        trees = np.empty(index.shape[::-1], np.uint32)
        np.add(index, firsts[:, None], out=trees.T)
        indptr = np.arange(0, trees.size + 1, count, dtype=np.uint32)
        return Csr(indptr, trees.reshape(-1), csr.NO_WEIGHTS)

    prolong = incidence(batch.prolong_index)
    restrict = incidence(batch.restrict_index) if by_root else prolong
    pairs = [(restrict, prolong), (prolong, restrict)][: 1 + by_root]
    return _Trees([(csr.transpose(a, scale.size), b) for a, b in pairs], scale, count)


def _in_groups(forests: LocalForestSet, by_root: bool, executor: Executor) -> Iterator[_Trees]:
    """Yield the forests a few at a time, and sample those that the host has not kept."""
    for first in range(0, len(forests.indices), tuning.DEVICE_FORESTS_PER_PRODUCT):
        group = slice(first, first + tuning.DEVICE_FORESTS_PER_PRODUCT)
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
    kept: list[_Trees] | None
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
        self._host, self._indices, self._by_root = host, range(num_forests), by_root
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
        room = tuning.DEVICE_KEPT_NODES // (len(self._indices) * found.host.sampler.forest_size)
        others = [entry for entry in recent if entry is not found]
        self._recent = [found, *others[: min(room, tuning.DEVICE_KEPT_SEEDS - 1)]]
        return found

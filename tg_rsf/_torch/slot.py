"""Build a graph from its tensors, and keep it for as long as their values stay the same.

torch's version counter cannot tell that: it misses edits through `.data` or NumPy, and the steps of
fused optimisers. So a tensor on the CPU is hashed at each call. One on a device is compared with a
copy that stays there, which spares the transfer of its values.
"""

import secrets
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
import xxhash
from torch import Tensor

from .._checks.edges import Edges, check_edge_count, check_edge_values, check_symmetry
from .._checks.tensors import to_array
from .._problem.topology import GraphCache, Topology, from_edges
from .._runtime.executor import Executor, run_job

T = TypeVar("T")


def fingerprint(tensor: Tensor | None) -> Hashable:
    """Digest a tensor. On a device, only its form goes in."""
    if tensor is None:
        return None
    if not tensor.is_cpu:
        return tensor.dtype, tensor.shape, tensor.device
    values = to_array(tensor)
    by_column = values.flags.f_contiguous
    digest = xxhash.xxh3_64_intdigest(values.ravel("F" if by_column else "C").view(np.uint8).data)
    return tensor.dtype, tensor.shape, by_column, digest


class _Built(NamedTuple):
    """One object holds all three, so that another thread never sees a mix of two calls."""

    value: Any
    key: Hashable = None
    copies: Sequence[Tensor] = ()


class LastBuilt(Generic[T]):
    """What was last built from some tensors."""

    def __init__(self, value: T | None = None) -> None:
        self._built = _Built(value)

    @property
    def value(self) -> T | None:
        return self._built.value

    def clear(self) -> None:
        self._built = _Built(None)

    def get(self, tensors: Sequence[Tensor | None], rest: Hashable, build: Callable[[], T]) -> T:
        """Return the last value, or build one if the tensors or the `rest` of its inputs differ."""
        key = *map(fingerprint, tensors), rest
        on_device = [tensor for tensor in tensors if tensor is not None and not tensor.is_cpu]
        built = self._built
        if built.key != key or not all(map(torch.equal, built.copies, on_device)):
            # Let go of the old value before the new one takes its memory.
            del built
            self.clear()
            built = _Built(build(), key, [tensor.detach().clone() for tensor in on_device])
            self._built = built
        return built.value


# A compiled program can pass only tensors, so it finds a slot here by the number in its token.
_SLOTS: "weakref.WeakValueDictionary[int, GraphSlot]" = weakref.WeakValueDictionary()


def build_graph(
    edges: Edges, directed: bool | None, reduce: str = "mean", ids: Any = None
) -> GraphCache:
    """Check the values of the edges, and build their topology. Errors name nodes by `ids`."""

    def build(executor: Executor) -> GraphCache:
        checked = check_edge_values(edges, executor)
        topology, asymmetry = from_edges(checked, bool(directed), reduce, executor)
        if directed is None:
            check_symmetry(asymmetry, ids=ids)
        return GraphCache(topology)

    return run_job(build, check_edge_count(edges) + (edges.num_nodes or 0))


class GraphSlot:
    """The place of one prepared graph: a `Graph`'s own, or the last that a layer was given.

    Only a slot with a `token` can be found by a compiled program.
    """

    def __init__(self, graph: GraphCache | None = None, has_token: bool = True) -> None:
        self._last = LastBuilt(graph)
        self.token: Tensor | None = None
        if has_token:
            number = secrets.randbits(63)
            _SLOTS[number] = self
            self.token = torch.tensor(number, device="cpu")

    @staticmethod
    def find(token: Tensor | None) -> "GraphSlot | None":
        return None if token is None else _SLOTS.get(int(token))

    @property
    def graph(self) -> GraphCache | None:
        return self._last.value

    @property
    def topology(self) -> Topology | None:
        return self.graph.topology if self.graph else None

    def clear(self) -> None:
        self._last.clear()

    def fill(self, edges: Edges, directed: bool | None) -> GraphCache:
        """Return the graph of `edges`, which is built anew only if they have changed."""
        tensors = edges.edge_index, edges.weight
        rest = edges.num_nodes, directed
        return self._last.get(tensors, rest, lambda: build_graph(edges, directed))

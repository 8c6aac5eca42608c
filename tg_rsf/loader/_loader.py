"""A loader whose batches hold sampled rows of the smoothing matrix.

A pickled loader holds its arguments, and none of the internal objects that it builds from them.
"""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.utils.data import DataLoader, get_worker_info
from torch_geometric.data import Batch, Data
from torch_geometric.utils import select

from .._by_id import refuse_ids
from .._checks.nodes import check_nodes
from .._checks.options import check_seed
from .._graph import Graph, snapshot
from .._jobs.rows import RowSampler, check_num_samples, draw_rows, row_sampler
from .._jobs.smoothing import smooth
from .._problem.system import Teleport
from .._runtime.arrays import Array, Csr, Segments
from .._runtime.docstrings import shares_arguments
from .._torch.options import choose_smoothing
from ..transforms._transform import DEFAULT_WEIGHT, View, check_name

_REPLACED = ("edge_index", "edge_weight", "edge_attr", "adj_t", "num_nodes")


def _relabel(rows: csr_array, seeds: Array) -> tuple[Array, Array]:
    """Return the batch's nodes, seeds first, and the rows' entries as edges among them."""
    distinct, inverse = np.unique(np.concatenate([seeds, rows.indices]), return_inverse=True)
    local = np.full(distinct.size, -1)
    local[inverse[: seeds.size]] = np.arange(seeds.size)
    others = np.flatnonzero(local < 0)
    local[others] = seeds.size + np.arange(others.size)
    edges = local[inverse[seeds.size :]], np.arange(seeds.size).repeat(np.diff(rows.indptr))
    return np.concatenate([seeds, distinct[others]]), np.stack(edges)


def _select(value: Any, n_id: Tensor, dim: int) -> Any:
    if isinstance(value, np.ndarray):
        rows = value.take(n_id.numpy(), dim)
        return torch.from_numpy(rows) if rows.dtype.kind in "biufc" else rows
    return select(value, n_id.to(value.device) if isinstance(value, Tensor) else n_id, dim)


@dataclass
class _Collater:
    """Turns positions in `input_nodes` into a batch. This is all that a worker process needs."""

    sampler: RowSampler
    num_samples: int
    input_nodes: Array
    # Each value comes with the dimension of its nodes, or None if it describes the whole graph.
    attributes: dict[str, tuple[Any, int | None]]
    device: torch.device
    transform: Callable[[Data], Any] | None
    generator: torch.Generator | None

    def __call__(self, positions: Any) -> Any:
        input_id = torch.as_tensor(positions, dtype=torch.long, device="cpu").reshape(-1)
        # Torch seeds each worker's own generator, and anew each epoch.
        generator = None if get_worker_info() else self.generator
        seed = int(torch.randint(2**63 - 1, (), generator=generator, device="cpu"))
        seeds = self.input_nodes[input_id.numpy()]
        rows = draw_rows(self.sampler, seeds, self.num_samples, seed, progress=False)
        n_id, edge_index = map(torch.from_numpy, _relabel(rows, seeds))
        batch = Data()
        for key, (value, dim) in self.attributes.items():
            batch[key] = value if dim is None else _select(value, n_id, dim)
        batch.edge_index = edge_index.to(self.device)
        is_float = isinstance(batch.x, Tensor) and batch.x.is_floating_point()
        dtype = batch.x.dtype if is_float else torch.get_default_dtype()
        batch.edge_weight = torch.from_numpy(rows.data).to(self.device, dtype)
        if "n_id" not in batch:
            batch.n_id = n_id.to(self.device)
        batch.num_nodes = len(n_id)
        batch.input_id = input_id
        batch.batch_size = len(seeds)
        return batch if self.transform is None else self.transform(batch)

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker has no use for the generator, which cannot be sent to it.
        return vars(replace(self, generator=None))


def _attributes(data: Data) -> dict[str, tuple[Any, int | None]]:
    found: dict[str, tuple[Any, int | None]] = {}
    skipped = (*_REPLACED, "ptr") if isinstance(data, Batch) else _REPLACED
    for key, value in data.items():
        if key in skipped:
            continue
        if data.is_node_attr(key):
            dim = data.__cat_dim__(key, value) if isinstance(value, Tensor | np.ndarray) else 0
            is_sparse = isinstance(value, Tensor) and value.layout != torch.strided
            # Torch picks the rows of no other sparse layout.
            found[key] = value.to_sparse_coo() if is_sparse else value, dim
        elif not data.is_edge_attr(key):
            found[key] = value, None
    return found


@shares_arguments(smooth)
class RSFLoader(DataLoader):
    """Mini-batches in which one weighted sum is an unbiased estimate of propagation of any depth.

    A batch holds the rows that `tg_rsf.sample_rows` draws for its seed nodes. For features h of
    the batch's nodes, `SimpleConv()(h, batch.edge_index, batch.edge_weight)[:batch.batch_size]`
    has the mean K h at the seeds, with K = (Q + L)⁻¹ Q, or APPNP's limit with `alpha`. A batch's
    size does not depend on the graph's. It needs neither pyg-lib nor torch-sparse.

    A batch is a `Data` with:

    - `n_id`, its nodes' ids in `data`, of which the first `batch_size` are the seeds, and
      `input_id`, the seeds' positions in `input_nodes`;
    - the node attributes of those nodes, and the attributes of the whole graph;
    - `edge_index` and `edge_weight`, edges into the seeds. These are not edges of `data`, so its
      edge attributes are left out.

    Every epoch draws fresh samples, from torch's generator, so `seed_everything` repeats a run.

    Args:
        data: A `Data` with `edge_index` or `adj_t`. Its graph is read once, here.
        input_nodes: The seed nodes: ids of shape `[S]`, or a mask. By default, all.
        num_samples: The samples for each seed; 64 by default. A seed has at most 16 more edges.
        edge_weight: The attribute with the weights. The default, `"edge_weight"`, is used if it
            is there; `None` ignores it. An `adj_t` holds its own weights.
        directed: `None` requires a symmetric graph, unless `data.directed` is true, as after
            `SparseGDC`. `False` makes each edge hold both ways, and `True` follows the edges.
        transform: A function that is applied to each batch.
        seed: Gives the loader a generator of its own, for its order and its samples. Epochs still
            differ from each other.
        **kwargs: Those of torch's `DataLoader`, such as `batch_size`, `shuffle` and `num_workers`.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from torch_geometric.nn import SimpleConv
        >>> from tg_rsf.loader import RSFLoader
        >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> data = Data(x=torch.tensor([[8.0], [0.0], [0.0]]), edge_index=path)
        >>> batch = next(iter(RSFLoader(data, q=1.0, batch_size=2)))
        >>> SimpleConv()(batch.x, batch.edge_index, batch.edge_weight)[: batch.batch_size].round()
        tensor([[5.],
                [2.]])
    """

    def __init__(
        self,
        data: Data,
        *,
        input_nodes: Tensor | list[int] | None = None,
        q: float | Tensor | None = None,
        alpha: float | Tensor | None = None,
        num_samples: int = 64,
        add_self_loops: bool = True,
        edge_weight: str | None = DEFAULT_WEIGHT,
        directed: bool | None = None,
        transform: Callable[[Data], Any] | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        # PyTorch Lightning passes these back when it rebuilds a loader.
        kwargs.pop("dataset", None)
        if not isinstance(kwargs.pop("collate_fn", None), _Collater | None):
            raise ValueError("'collate_fn' is the loader's own. Pass a 'transform' instead.")
        if not (transform is None or callable(transform)):
            raise TypeError(f"'transform' is {transform!r}. Pass a function of a batch.")
        if (bits := check_seed(seed)) is not None:
            if kwargs.get("generator") is not None:
                raise ValueError("Both 'seed' and 'generator' are given. Pass one.")
            kwargs["generator"] = torch.Generator().manual_seed(bits)
        if not isinstance(data, Data):
            raise TypeError(
                f"'data' is a {type(data).__name__}. Pass a Data, such as 'to_homogeneous()' gives."
            )
        self.data = data
        self.num_samples = check_num_samples(num_samples)
        weight = check_name(edge_weight, "edge_weight", optional=True)
        view = View(data, None, weight, directed)
        graph = snapshot(view.edge_index, view.edge_weight, data.num_nodes, view.directed)
        if not (size := graph.num_nodes):
            raise ValueError("'data' has no nodes. Pass a graph with at least one.")
        refuse_ids(view.edge_index, input_nodes, "input_nodes", names_nodes=input_nodes is not None)
        nodes = np.arange(size) if input_nodes is None else input_nodes
        seeds = check_nodes(nodes, "input_nodes", size)
        super().__init__(range(seeds.size), **kwargs)  # type: ignore[arg-type]
        q, alpha = (x.detach().clone() if isinstance(x, Tensor) else copy(x) for x in (q, alpha))
        self._arguments: dict[str, Any] = {
            "graph": graph,
            "input_nodes": seeds,
            "q": q,
            "alpha": alpha,
            "add_self_loops": add_self_loops,
            "transform": transform,
        }
        self.collate_fn = self._collater(**self._arguments)

    def _collater(self, graph: Graph, input_nodes: Array, transform: Any, **how: Any) -> _Collater:
        sampler = row_sampler(graph, choose_smoothing(**how))
        # Load the kernels now, or each forked worker of each epoch would.
        draw_rows(sampler, input_nodes[:1], 1, seed=0, progress=False)
        return _Collater(
            sampler,
            self.num_samples,
            input_nodes,
            _attributes(self.data),
            graph._device,
            transform,
            self.generator,
        )

    def __call__(self, index: Tensor | list[int]) -> Any:
        """Return the batch for some positions in `input_nodes`."""
        return self.collate_fn(check_nodes(index, "index", len(self.dataset)))  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        # The collater's internals may change between releases, but the arguments do not.
        return vars(self) | {"collate_fn": None, "_iterator": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._arguments = state.get("_arguments") or _arguments_of(state["collate_fn"])
        self.collate_fn = self._collater(**self._arguments)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(num_samples={self.num_samples})"


# Loaders that version 0.2 pickled hold internal objects, which these old names still find.
for _module, _name, _class in [
    ("tg_rsf._backends.numba.backend", "Segments", Segments),
    ("tg_rsf._backends.numba.kernels.arrays", "Csr", Csr),
    ("tg_rsf._methods.rows", "RowSampler", SimpleNamespace),
]:
    setattr(sys.modules.setdefault(_module, ModuleType(_module)), _name, _class)


def _arguments_of(collater: Any) -> dict[str, Any]:
    """Recover a loader's arguments from the linear system that its collater was pickled with."""
    system = collater.sampler._system
    topology = system.topology
    q = topology.to_user_order(system.q)
    alpha = None
    loops = True
    if system.teleport:
        q = None
        alpha = system.teleport
        looped = Teleport(alpha, 0.5, True)
        q_with_loops = looped.odds * looped.degree(topology.degree, topology.loops)
        loops = not system.detached.size and np.array_equal(system.q, q_with_loops)
    *ends, weight = topology.edge_list()
    graph = Graph(np.stack(ends), weight, topology.num_nodes, topology.directed)
    graph._device = collater.device
    given = {"input_nodes": collater.input_nodes, "transform": collater.transform}
    return {"graph": graph, "q": q, "alpha": alpha, "add_self_loops": loops, **given}

"""What the transforms share: finding the graph in a data object, and writing results to it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import BaseTransform

from .._checks.tensors import as_features
from .._graph import Graph
from .._jobs.hetero import Features, check_edge_type
from .._jobs.labels import known_entries, seed_scores
from .._torch.ops import as_entry_mask
from .._torch.options import Options, SamplingOptions

EdgeType = tuple[str, str, str] | str
EdgeTypes = EdgeType | Sequence[EdgeType] | Mapping[EdgeType, float]
DEFAULT_WEIGHT = "edge_weight"


def check_name(value: Any, name: str, optional: bool = False) -> Any:
    if not (isinstance(value, str) or (optional and value is None)):
        raise TypeError(f"'{name}' is a {type(value).__name__}. Pass the name of an attribute.")
    return value


class View:
    """One graph of a data object, and the attributes of its nodes.

    `directed` is the user's option or, if that is `None`, what `mark_directed` left on the data.
    """

    def __init__(
        self, data: Any, edge_type: EdgeType | None, weight: str | None, directed: bool | None
    ) -> None:
        self._data = data
        if isinstance(data, HeteroData):
            edge_type = choose_edge_type(data, edge_type)
            self.nodes = self._store = data[edge_type[0]]
            self.edges = data[edge_type]
        elif not isinstance(data, Data):
            raise TypeError(f"'data' is a {type(data).__name__}. Pass a Data or a HeteroData.")
        elif edge_type is not None:
            raise ValueError(f"'edge_type' is {edge_type}, but 'data' has no types. Leave it out.")
        else:
            # A `Data` lists all its keys for each look-up, and its store does not.
            self.nodes = data
            self._store = self.edges = data.stores[0]
        if not has_edges(self.edges):
            raise ValueError("'data' has neither 'edge_index' nor 'adj_t'. Add its edges first.")
        if weight is not None and weight != DEFAULT_WEIGHT:
            _attribute(self.edges, weight, "edge_weight")
        self.edge_index, self.edge_weight = read_edges(self.edges, weight)
        self.directed = True if directed is None and _is_marked(self.edges) else directed

    def read(self, key: str, argument: str) -> Any:
        return _attribute(self._store, key, argument)

    def features(self, attr: str) -> Features:
        return Features(as_features(self.read(attr, "attr"), attr), None)

    def seed_scores(self, attr: str, mask: str | None, num_classes: int | None) -> Tensor:
        chosen = None if mask is None else self.read(mask, "mask")
        # PyG guesses `num_nodes`, with a warning, if nothing states it.
        stated = self.nodes.num_nodes if "x" in self.nodes or "num_nodes" in self.nodes else None
        return seed_scores(self.read(attr, "attr"), self.edge_index, chosen, stated, num_classes)

    def known_entries(self, attr: str, mask: str | None, seeds: Tensor) -> Tensor:
        chosen = None if mask is None else self.read(mask, "mask")
        return known_entries(self.read(attr, "attr"), chosen, len(seeds))

    def entry_mask(self, key: str, x: Tensor, argument: str) -> Tensor:
        return as_entry_mask(self.read(key, argument), x, argument)

    def graph_of_nodes(self) -> Tensor | None:
        """Return each node's graph, if the data is a `Batch`."""
        return self._store.get("batch") if isinstance(self._data, Batch) else None

    def has(self, key: str) -> bool:
        return key in self._store

    def write(self, key: str, value: Tensor) -> None:
        write_attribute(self._data, self._store, key, value, self._store.get("ptr"))


def has_edges(store: Any) -> bool:
    return "edge_index" in store or "adj_t" in store


def read_edges(store: Any, weight: str | None) -> tuple[Any, Any]:
    """Return the edges, and their weights if the store has that attribute."""
    if "edge_index" not in store:
        # `ToSparseTensor` has put the weights in the matrix, and leaves them beside it too.
        return store["adj_t"], None if weight == DEFAULT_WEIGHT else store.get(weight)
    if weight == DEFAULT_WEIGHT and weight not in store and _is_flat(store.get("edge_attr")):
        raise ValueError(
            "The data has no 'edge_weight', but a float for each edge in 'edge_attr', as GDC "
            'writes its weights. Pass edge_weight="edge_attr" to use those as weights, after GDC '
            "with directed=True, or edge_weight=None to let all edges count alike."
        )
    return store["edge_index"], store.get(weight)


def _is_flat(value: Any) -> bool:
    """Whether it has shape `[E]` and holds floats. Integers and `[E, 1]` are features of edges."""
    if isinstance(value, Tensor):
        is_float = value.is_floating_point()
    else:
        is_float = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    return is_float and value.ndim == 1 and len(value) > 0


def mark_directed(data: Data) -> None:
    """Note on the data that later transforms and loaders must follow its edges as they are."""
    if isinstance(data, Batch) and "ptr" in data:
        flags = torch.ones(data.num_graphs, dtype=torch.bool, device=data.ptr.device)
        write_attribute(data, data.stores[0], "directed", flags, torch.arange(len(flags) + 1))
    else:
        data.directed = True


def _is_marked(store: Any) -> bool:
    """A `Graph` knows best. PyG's batches and datasets turn the mark into a tensor."""
    mark = store.get("directed")
    if mark is None or isinstance(store.get("edge_index"), Graph):
        return False
    if isinstance(mark, Tensor):
        return mark.dtype == torch.bool and bool(mark.any())
    return mark is True


def write_attribute(data: Any, store: Any, key: str, value: Any, slices: Tensor | None) -> None:
    """Set an attribute in one of the data's stores. In a `Batch`, `slices` bound its graphs."""
    store[key] = value
    if isinstance(data, Batch) and slices is not None:
        # `to_data_list` needs both tables, and PyG has no public way to change them.
        slices = slices.cpu()
        data._slice_dict = _with_entry(data._slice_dict, store, key, slices)
        # An attribute that was there keeps its offsets, such as those of the ids in `edge_index`.
        if batch_table(data._inc_dict, store).get(key) is None:
            data._inc_dict = _with_entry(data._inc_dict, store, key, torch.zeros_like(slices[1:]))


def batch_table(table: dict, store: Any) -> dict:
    """Return a store's part of one of the tables by which a `Batch` splits."""
    return table if store._key is None else table.get(store._key, {})


def _with_entry(table: dict, store: Any, key: str, entry: Tensor) -> dict:
    """The table is copied, as the caller's batch shares it."""
    own = {**batch_table(table, store), key: entry}
    return own if store._key is None else {**table, store._key: own}


def numbered_names(view: Any, attr: str, out: str | None, values: Iterable[Any]) -> list[str]:
    """Return `x1`, `x2` and so on. Only a stem that the user chose may replace attributes."""
    names = [f"{out or attr}{k}" for k, _ in enumerate(values, 1)]
    if out is None and (taken := [name for name in names if view.has(name)]):
        raise ValueError(
            f"The data already has '{taken[0]}', which a result would replace. Pass another stem, "
            f"such as out='z', or out='{attr}' to replace it."
        )
    return names


def _attribute(store: Any, key: str, argument: str) -> Any:
    if key not in store:
        raise ValueError(
            f"'{argument}' names the attribute '{key}', which the data lacks. "
            f"Name one of {sorted(store.keys())}."
        )
    return store[key]


def choose_edge_type(data: HeteroData, wanted: EdgeType | None) -> tuple[str, str, str]:
    usable = [kind for kind in data.edge_types if kind[0] == kind[2]]
    name = tuple(wanted) if isinstance(wanted, list) else wanted
    matches = [kind for kind in usable if name in (None, kind, kind[1])]
    if len(matches) != 1:
        way_out = f"Pass one of {usable}." if usable else f"The data has only {data.edge_types}."
        raise ValueError(
            f"'edge_type' is {wanted!r}, which does not pick one type of edge within one type of "
            f"node. {way_out} To propagate across types, RSFPropagate, RSFLabelPropagation, "
            "RSFFeaturePropagation and Diffuse take edge_type='all', or a list."
        )
    return matches[0]


class Transform(SamplingOptions, BaseTransform):
    """A transform on the edges that `edge_type` picks. `_view` takes one type of them."""

    def __init__(self, edge_weight: str | None, edge_type: EdgeTypes | None) -> None:
        self.edge_weight = check_name(edge_weight, "edge_weight", optional=True)
        self.edge_type = check_edge_type(edge_type)
        if isinstance(self.edge_type, dict) and any(map(torch.is_tensor, self.edge_type.values())):
            raise ValueError(
                "'edge_type' has a weight that requires grad, but a transform learns nothing. "
                "Pass numbers, or use tg_rsf.nn.RSFHeteroPropagate."
            )

    def _view(self, data: Any) -> View:
        return View(data, self.edge_type, self.edge_weight, self.directed)

    def _options_on(self, view: Any) -> Options:
        options = self._options()
        if view.directed is self.directed:
            return options
        return replace(options, directed=view.directed)

    def _describe(self, **defaults: Any) -> str:
        return super()._describe(**defaults, edge_weight=DEFAULT_WEIGHT, edge_type=None)

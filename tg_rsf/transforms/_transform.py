"""What the transforms share: finding the graph in a data object, and writing results to it.

A `View` is one graph of a `Data` or a `HeteroData`. A `HeteroView` reads and writes in the same
way, with several relations joined into one graph. `open_view` chooses by `edge_type`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import BaseTransform

from .._by_id import refuse_ids
from .._checks.tensors import as_features
from .._graph import Graph
from .._jobs.hetero import HeteroGraph, StackedFeatures, check_edge_type, choose_relations, naming
from .._jobs.labels import (
    as_labels,
    check_same_categories,
    count_categories,
    known_entries,
    seed_scores,
)
from .._torch.ops import as_entry_mask
from .._torch.options import Options, SamplingOptions

EdgeType = tuple[str, str, str] | str
EdgeTypes = EdgeType | Sequence[EdgeType] | Mapping[EdgeType, float]
DEFAULT_WEIGHT = "edge_weight"


def check_name(value: Any, name: str, optional: bool = False) -> Any:
    if not (isinstance(value, str) or (optional and value is None)):
        raise TypeError(f"'{name}' is a {type(value).__name__}. Pass the name of an attribute.")
    return value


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

    def _view(self, data: Any) -> "View":
        return View(data, self.edge_type, self.edge_weight, self.directed)

    def _options_on(self, view: Any) -> Options:
        options = self._options()
        if view.directed is self.directed:
            return options
        return replace(options, directed=view.directed)

    def _describe(self, **defaults: Any) -> str:
        return super()._describe(**defaults, edge_weight=DEFAULT_WEIGHT, edge_type=None)


@contextmanager
def open_view(transform: Transform, data: Any, *sized_by: Any) -> "Iterator[View | HeteroView]":
    """Yield the graph that the transform's `edge_type` picks, of one relation or of several."""
    if isinstance(data, Data) and transform.edge_type == "all":
        yield View(data, None, transform.edge_weight, transform.directed)
    elif not isinstance(data, HeteroData) or _names_one_graph(data, transform.edge_type):
        yield transform._view(data)
    else:
        view = HeteroView(data, transform, sized_by)
        with view.graph.explaining_ids():
            yield view


class View:
    """One graph of a data object, and the attributes of its nodes.

    `directed` is the user's option or, if that is `None`, the mark that `SparseGDC` leaves.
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
        value = _attribute(self._store, key, argument)
        refuse_ids(self.edge_index, value, key, names_nodes=argument.endswith("mask"))
        return value

    def features(self, attr: str) -> StackedFeatures:
        return StackedFeatures(as_features(self.read(attr, "attr"), attr), None)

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


class HeteroView:
    """It reads and writes as a `View` does, with the rows of all its node types stacked.

    A type that does not state its size has at least as many nodes as its `sized_by` have rows.
    """

    def __init__(self, data: HeteroData, transform: Transform, sized_by: tuple[Any, ...]) -> None:
        self._data = data
        self.directed = transform.directed
        name = transform.edge_weight
        stores = {kind: store for kind, store in data.edge_items() if has_edges(store)}
        groups = choose_relations(transform.edge_type, list(stores), transform.directed)
        used = {kind: stores[kind] for group in groups for kind in group}
        if name not in (None, DEFAULT_WEIGHT) and not any(name in s for s in used.values()):
            raise ValueError(
                f"'edge_weight' names the attribute '{name}', which all of {list(used)} lack. "
                f"Name one of {sorted({key for store in used.values() for key in store})}."
            )
        nodes = dict(data.node_items())
        self.graph = HeteroGraph(
            groups,
            {kind: read_edges(store, name) for kind, store in used.items()},
            {kind: s.num_nodes if s.can_infer_num_nodes else None for kind, s in nodes.items()},
            transform.directed,
            {kind: _most_rows(store, sized_by) for kind, store in nodes.items()},
        )
        self.edge_index = self.graph.edge_index
        self.edge_weight = self.graph.edge_weight
        self._nodes = {kind: nodes[kind] for kind in self.graph.sizes if kind in nodes}

    def _collect(self, key: str, argument: str) -> dict[str, Any]:
        """The attribute of each node type that has it."""
        found = {kind: store[key] for kind, store in self._nodes.items() if key in store}
        if not found:
            raise ValueError(
                f"'{argument}' names the attribute '{key}', which all of {list(self.graph.sizes)} "
                f"lack. Name one of {sorted({k for store in self._nodes.values() for k in store})}."
            )
        for value in found.values():
            refuse_ids(self.edge_index, value, key, names_nodes=argument.endswith("mask"))
        return found

    def features(self, attr: str) -> StackedFeatures:
        return self.graph.features(self._collect(attr, "attr"), attr)

    def seed_scores(self, attr: str, mask: str | None, num_classes: int | None) -> Tensor:
        """A type's labels are used only if it has the mask too, so that none leak."""
        labels = self._collect(attr, "attr")
        masks = dict.fromkeys(labels) if mask is None else self._collect(mask, "mask")
        used = {kind: y for kind, y in labels.items() if kind in masks}
        scores = {}
        rows = {}
        check_same_categories(used, attr)
        for kind in used:
            with naming(f"the node type '{kind}'"):
                count = num_classes or count_categories(labels[kind])
                y = as_labels(labels[kind], num_classes=count)
                size = self.graph.sizes[kind]
                scores[kind] = seed_scores(y, self.edge_index, masks[kind], size, count)
            if y.dim() == 2:
                rows[kind] = y
        if not scores:
            raise ValueError(
                f"'attr' names labels on {list(labels)}, but 'mask' names a mask on {list(masks)}. "
                "Give the labelled type a mask, or pass mask=None to use all known labels."
            )
        # One type's classes may stop short of another's, but rows of scores must match.
        width = max(part.size(1) for part in scores.values())
        for kind in scores.keys() - rows.keys():
            scores[kind] = pad(scores[kind], (0, width - scores[kind].size(1)))
        return self.graph.stack(scores, attr)

    def known_entries(self, attr: str, mask: str | None, seeds: Tensor) -> Tensor:
        labels = self._collect(attr, "attr")
        sizes = self.graph.sizes
        masks = dict.fromkeys(labels) if mask is None else self._collect(mask, "mask")
        known = {k: known_entries(y, masks[k], sizes[k]) for k, y in labels.items() if k in masks}
        width = max(part.size(1) for part in known.values())
        return self.graph.stack({k: part.expand(-1, width) for k, part in known.items()}, attr)

    def entry_mask(self, key: str, x: Tensor, argument: str) -> Tensor:
        """False for a type that lacks the attribute."""
        masks = {}
        rows = x.split(list(self.graph.sizes.values()))
        parts = dict(zip(self.graph.sizes, rows, strict=True))
        for kind, mask in self._collect(key, argument).items():
            with naming(f"the node type '{kind}'"):
                masks[kind] = as_entry_mask(mask, parts[kind], argument).expand_as(parts[kind])
        return self.graph.stack(masks, argument)

    def graph_of_nodes(self) -> Tensor | None:
        parts = [self._nodes.get(kind, {}).get("batch") for kind in self.graph.sizes]
        if not isinstance(self._data, Batch) or any(part is None for part in parts):
            return None
        return torch.cat(parts)

    def has(self, key: str) -> bool:
        return any(key in store for store in self._nodes.values())

    def write(self, key: str, value: Tensor) -> None:
        for kind, part in self.graph.split(value).items():
            store = self._data[kind]
            write_attribute(self._data, store, key, part, store.get("ptr"))


def _most_rows(store: Any, keys: tuple[Any, ...]) -> int:
    values = (store.get(key) for key in keys if isinstance(key, str))
    shapes = [getattr(v, "shape", (len(v),) if isinstance(v, list) else ()) for v in values]
    return max((shape[0] for shape in shapes if shape), default=0)


def _names_one_graph(data: HeteroData, edge_type: Any) -> bool:
    """Whether the option is in a form that picks one relation within one type of node."""
    within = [kind for kind in data.edge_types if kind[0] == kind[2]]
    if edge_type == "all":
        return any(kind[1] == "all" for kind in within)
    if isinstance(edge_type, list):
        return tuple(edge_type) in within
    return not isinstance(edge_type, dict)

"""Several relations of a `HeteroData` as one graph, for the transforms that take them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch_geometric.data import Batch, Data, HeteroData

from .._jobs.hetero import Features, HeteroGraph, choose_relations, naming
from .._jobs.labels import (
    as_labels,
    check_same_categories,
    count_categories,
    known_entries,
    seed_scores,
)
from .._torch.ops import as_entry_mask
from ._transform import DEFAULT_WEIGHT, Transform, View, has_edges, read_edges, write_attribute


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
        self.edge_index, self.edge_weight = self.graph.edge_index, self.graph.edge_weight
        self._nodes = {kind: nodes[kind] for kind in self.graph.sizes if kind in nodes}

    def _collect(self, key: str, argument: str) -> dict[str, Any]:
        """The attribute of each node type that has it."""
        found = {kind: store[key] for kind, store in self._nodes.items() if key in store}
        if not found:
            raise ValueError(
                f"'{argument}' names the attribute '{key}', which all of {list(self.graph.sizes)} "
                f"lack. Name one of {sorted({k for store in self._nodes.values() for k in store})}."
            )
        return found

    def features(self, attr: str) -> Features:
        return self.graph.features(self._collect(attr, "attr"), attr)

    def seed_scores(self, attr: str, mask: str | None, num_classes: int | None) -> Tensor:
        """A type's labels are used only if it has the mask too, so that none leak."""
        labels = self._collect(attr, "attr")
        masks = dict.fromkeys(labels) if mask is None else self._collect(mask, "mask")
        used = {kind: y for kind, y in labels.items() if kind in masks}
        scores, rows = {}, {}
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


@contextmanager
def open_view(transform: Transform, data: Any, *sized_by: Any) -> Iterator[View | HeteroView]:
    """The graph that the transform's `edge_type` picks, of one relation or of several."""
    if isinstance(data, Data) and transform.edge_type == "all":
        yield View(data, None, transform.edge_weight, transform.directed)
    elif not isinstance(data, HeteroData) or _names_one_graph(data, transform.edge_type):
        yield transform._view(data)
    else:
        view = HeteroView(data, transform, sized_by)
        with view.graph.explaining_ids():
            yield view

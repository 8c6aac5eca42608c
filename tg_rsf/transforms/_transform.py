"""What the transforms share: finding the graph in a data object, and writing results to it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import BaseTransform

from .._checks.features import as_features
from .._jobs.hetero import Features, check_edge_type
from .._jobs.labels import known_entries, seed_scores
from .._runtime.caller import warn
from .._torch.attributes import SamplingOptions
from .._torch.masks import as_entry_mask

EdgeType = tuple[str, str, str] | str
EdgeTypes = EdgeType | Sequence[EdgeType] | Mapping[EdgeType, float]
DEFAULT_WEIGHT = "edge_weight"


def check_name(value: Any, name: str, optional: bool = False) -> Any:
    if not (isinstance(value, str) or (optional and value is None)):
        raise TypeError(f"'{name}' is a {type(value).__name__}. Pass the name of an attribute.")
    return value


class View:
    """One graph of a data object, and the attributes of its nodes."""

    def __init__(self, data: Any, edge_type: EdgeType | None, weight: str | None) -> None:
        self._data, self._node_type = data, None
        if isinstance(data, HeteroData):
            edge_type = choose_edge_type(data, edge_type)
            self._node_type = edge_type[0]
            self.nodes = self._store = data[self._node_type]
            edges = data[edge_type]
        elif not isinstance(data, Data):
            raise TypeError(f"'data' is a {type(data).__name__}. Pass a Data or a HeteroData.")
        elif edge_type is not None:
            raise ValueError(f"'edge_type' is {edge_type}, but 'data' has no types. Leave it out.")
        else:
            # A `Data` lists all its keys for each look-up, and its store does not.
            self.nodes = data
            self._store = edges = data.stores[0]
        key = "edge_index" if "edge_index" in edges else "adj_t"
        if key not in edges:
            raise ValueError("'data' has neither 'edge_index' nor 'adj_t'. Add its edges first.")
        self.edge_index, self.edge_weight = edges[key], None
        # `ToSparseTensor` has put the weights in the matrix, and leaves them beside it too.
        if weight is not None and (
            weight != DEFAULT_WEIGHT or (weight in edges and key != "adj_t")
        ):
            self.edge_weight = _attribute(edges, weight, "edge_weight")
        warn_of_unused_edge_attr(edges, weight)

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

    def write(self, key: str, value: Tensor) -> None:
        write_nodes(self._data, self._node_type, key, value)


def warn_of_unused_edge_attr(store: Any, weight: str | None) -> None:
    """Warn where the edges will count as unweighted, though `edge_attr` looks like weights."""
    if weight != DEFAULT_WEIGHT or weight in store or "edge_index" not in store:
        return
    if getattr(store.get("edge_attr"), "shape", (0, 0))[1:] in ((), (1,)):
        warn(
            "The data has one number for each edge in 'edge_attr', as GDC writes its weights, but "
            "no 'edge_weight', so all edges count alike. Pass edge_weight=\"edge_attr\" to use "
            "those numbers as weights, or edge_weight=None to ignore them."
        )


def write_nodes(data: Any, node_type: str | None, key: str, value: Tensor) -> None:
    nodes = data if node_type is None else data[node_type]
    nodes[key] = value
    if isinstance(data, Batch) and "ptr" in nodes:
        # So that `to_data_list` splits it. The caller's batch shares these dictionaries.
        pointers = nodes.ptr.cpu()
        for name, entry in ("_slice_dict", pointers), ("_inc_dict", pointers[1:] * 0):
            table = copy.copy(getattr(data, name))
            if node_type is None:
                table[key] = entry
            else:
                table[node_type] = {**table.get(node_type, {}), key: entry}
            setattr(data, name, table)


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
        return View(data, self.edge_type, self.edge_weight)

    def _describe(self, **defaults: Any) -> str:
        return super()._describe(**defaults, edge_weight=DEFAULT_WEIGHT, edge_type=None)

"""What the transforms share: finding the graph in a data object, and writing results to it."""

from typing import Any

from torch import Tensor
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import BaseTransform

from .._options import SamplingOptions

EdgeType = tuple[str, str, str] | str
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
            edge_type = _choose_edge_type(data, edge_type)
            self._node_type = edge_type[0]
            self.nodes, edges = data[self._node_type], data[edge_type]
        elif not isinstance(data, Data):
            raise TypeError(f"'data' is a {type(data).__name__}. Pass a Data or a HeteroData.")
        elif edge_type is not None:
            raise ValueError(f"'edge_type' is {edge_type}, but 'data' has no types. Leave it out.")
        else:
            self.nodes = edges = data
        key = "edge_index" if "edge_index" in edges else "adj_t"
        if key not in edges:
            raise ValueError("'data' has neither 'edge_index' nor 'adj_t'. Add its edges first.")
        self.edge_index, self.edge_weight = edges[key], None
        # `ToSparseTensor` has put the weights in the matrix, and leaves them beside it too.
        if weight is not None and (
            weight != DEFAULT_WEIGHT or (weight in edges and key != "adj_t")
        ):
            self.edge_weight = _attribute(edges, weight, "edge_weight")

    def read(self, key: str, argument: str) -> Any:
        return _attribute(self.nodes, key, argument)

    def write(self, key: str, value: Tensor) -> None:
        self.nodes[key] = value
        if isinstance(self._data, Batch) and "ptr" in self.nodes:
            # So that `to_data_list` splits it. The caller's batch shares these dictionaries.
            pointers = self.nodes.ptr.cpu()
            for name, entry in ("_slice_dict", pointers), ("_inc_dict", pointers[1:] * 0):
                table, kind = getattr(self._data, name), self._node_type
                update = {key: entry} if kind is None else {kind: {**table[kind], key: entry}}
                setattr(self._data, name, {**table, **update})


def _attribute(store: Any, key: str, argument: str) -> Any:
    if key not in store:
        raise ValueError(
            f"'{argument}' names the attribute '{key}', which the data lacks. "
            f"Name one of {sorted(store.keys())}."
        )
    return store[key]


def _choose_edge_type(data: HeteroData, wanted: EdgeType | None) -> tuple[str, str, str]:
    usable = [kind for kind in data.edge_types if kind[0] == kind[2]]
    name = tuple(wanted) if isinstance(wanted, list) else wanted
    matches = [kind for kind in usable if name in (None, kind, kind[1])]
    if len(matches) != 1:
        raise ValueError(
            f"'edge_type' is {wanted!r}, which does not pick one type of edge within one type of "
            f"node. Pass one of {usable}."
        )
    return matches[0]


class Transform(SamplingOptions, BaseTransform):
    """A transform on one type of edge."""

    def __init__(self, edge_weight: str | None, edge_type: EdgeType | None) -> None:
        self.edge_weight = check_name(edge_weight, "edge_weight", optional=True)
        self.edge_type = edge_type

    def _view(self, data: Any) -> View:
        return View(data, self.edge_type, self.edge_weight)

    def _describe(self, **defaults: Any) -> str:
        return super()._describe(**defaults, edge_weight=DEFAULT_WEIGHT, edge_type=None)

"""The relations of a graph with several types of node: which to use, their weights and edges."""

import numbers
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric import EdgeIndex

from ..._checks.edges import as_edges, check_ids, check_weights
from ..._checks.limits import MAX_MAGNITUDE
from ..._checks.matrices import is_sparse_matrix, matrix_entries, refuse_weights_beside_matrix
from ..._checks.options import check_real
from ..._checks.tensors import to_array
from ..._graph import Graph
from ..._runtime.caller import warn

Relation = tuple[str, str, str]
Weight = float | Tensor

_FORMS = (
    "Pass 'all', a list of edge types such as ('user', 'rates', 'item'), or a dictionary with a "
    "weight for each."
)


class RelationEdges(NamedTuple):
    """Sources and targets, their weights if any, and the numbers of nodes if a matrix has them."""

    edge_index: Tensor
    weight: Tensor | None
    shape: tuple[int, ...] | None


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Say which type of node or edge an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"For {what}: {error}") from None


def _is_name(value: Any) -> bool:
    """Whether `HeteroData` could be indexed by it: a relation's name, or two or three names."""
    if isinstance(value, tuple | list):
        return len(value) in (2, 3) and all(isinstance(part, str) for part in value)
    return isinstance(value, str)


def _check_name(value: Any) -> Any:
    if not _is_name(value):
        raise TypeError(f"'edge_type' holds {value!r}, which is no edge type. {_FORMS}")
    return tuple(value) if isinstance(value, list) else value


def check_relation_weight(value: Any, key: Any) -> float:
    name = f"edge_type[{key!r}]"
    return check_real(value, name, 0, MAX_MAGNITUDE, closed=True, hint="Zero leaves its edges out.")


def check_edge_type(edge_type: Any) -> Any:
    """Copy the option into plain containers. Only weights that need a gradient stay tensors."""
    if edge_type is None or isinstance(edge_type, str):
        return edge_type
    if isinstance(edge_type, tuple) and len(edge_type) == 3 and _is_name(edge_type):
        return edge_type
    if not isinstance(edge_type, Collection) or isinstance(edge_type, Tensor):
        raise TypeError(f"'edge_type' is {edge_type!r}. {_FORMS}")
    if not len(edge_type):
        raise ValueError(f"'edge_type' is empty. {_FORMS}")
    if isinstance(edge_type, Mapping):
        values = {key: check_relation_weight(value, key) for key, value in edge_type.items()}
        return {
            _check_name(key): value if getattr(value, "requires_grad", False) else values[key]
            for key, value in edge_type.items()
        }
    names = [_check_name(name) for name in edge_type]
    # A set's order changes from run to run, and with it would a transform's fingerprint.
    return sorted(names, key=repr) if isinstance(edge_type, set | frozenset) else names


def named_weights(edge_type: Any) -> dict[Any, Weight]:
    """Return a checked option other than "all", as a weight for each name."""
    if isinstance(edge_type, dict):
        return edge_type
    return dict.fromkeys(edge_type if isinstance(edge_type, list) else [edge_type], 1.0)


def _twin(relation: Relation, stored: Collection[Relation]) -> Relation | None:
    """Find the same relation stored the other way, as by `ToUndirected` or under the same name."""
    source, name, target = relation
    names = f"rev_{name}", name.removeprefix("rev_"), name
    twins = ((target, other, source) for other in names)
    return next((twin for twin in twins if twin != relation and twin in stored), None)


def choose_relations(
    edge_type: Any, stored: Sequence[Relation], directed: bool | None
) -> dict[tuple[Relation, ...], Weight]:
    """Return the weight of each chosen relation. Unless `directed`, twins form one group."""
    if not stored:
        raise ValueError("There is no relation with 'edge_index' or 'adj_t'. Add the edges first.")
    if isinstance(edge_type, list) and tuple(edge_type) in stored:
        edge_type = tuple(edge_type)
    named = dict.fromkeys(stored, 1.0) if edge_type == "all" else named_weights(edge_type)
    chosen: dict[Relation, Weight] = {}
    for key, weight in named.items():
        matches = [kind for kind in stored if key in (kind, kind[1], kind[::2])]
        if not matches:
            raise ValueError(
                f"'edge_type' holds {key!r}, but there are no such edges. Choose from {stored}."
            )
        if isinstance(weight, Tensor):
            check_relation_weight(weight, key)
        for kind in matches:
            if kind in chosen and isinstance(edge_type, dict):
                raise ValueError(f"'edge_type' gives {kind} two weights. Name each relation once.")
            chosen[kind] = weight

    groups: dict[tuple[Relation, ...], Weight] = {}
    unpaired = list(stored)
    while unpaired:
        kind = unpaired.pop(0)
        twin = None if directed else _twin(kind, unpaired)
        if twin is not None:
            unpaired.remove(twin)
        group = (kind,) if twin is None else (kind, twin)
        if weights := [chosen[member] for member in group if member in chosen]:
            first, last = weights[0], weights[-1]
            if isinstance(first, float) and isinstance(last, float) and first != last:
                raise ValueError(
                    f"'edge_type' gives unequal weights to {kind} and {twin}, which count as one "
                    "relation. Name only one of them, or pass directed=True."
                )
            groups[group] = (first + last) / 2
    return groups


def check_both_ways(edges: Mapping[Relation, RelationEdges]) -> None:
    """Name the commonest cause of a graph that is not symmetric."""
    pairs = {kind[::2] for kind in edges}
    for kind, (edge_index, _, _) in edges.items():
        if kind[::-2] not in pairs and edge_index.numel():
            raise ValueError(
                f"The relation {kind} is stored one way only. Pass directed=False to make every "
                "edge hold both ways, or directed=True to follow the edges as they are."
            )


def warn_of_unnamed_twins(lone: Mapping[Relation, RelationEdges]) -> None:
    """Warn where two relations that are each to be made symmetric are each other's reverse."""
    for (first, edges), (second, others) in combinations(lone.items(), 2):
        a, b = edges.edge_index, others.edge_index.flip(0)
        alike = first[::2] == second[::-2] and a.shape == b.shape and a.numel()
        if alike and torch.equal(*((ends[0] << 31 | ends[1]).sort().values for ends in (a, b))):
            warn(
                f"The relations {first} and {second} hold the same edges in opposite directions, "
                "so directed=False counts each edge twice. If they are one relation, name only "
                "one in 'edge_type', or leave out 'directed'."
            )


def as_relation_edges(edge_index: Any, edge_weight: Any) -> RelationEdges:
    """Check one relation, whose matrix need not be square, and bring it to the CPU."""
    shape = None
    if isinstance(edge_index, EdgeIndex):
        sizes, edge_index = edge_index.sparse_size(), edge_index.as_tensor()
        shape = None if None in sizes else sizes
    elif is_sparse_matrix(edge_index):
        refuse_weights_beside_matrix(edge_weight)
        edge_index, edge_weight, shape = matrix_entries(edge_index)
    elif isinstance(edge_index, Graph):
        raise TypeError(
            "'edge_index' is a Graph, which cannot be joined to others. Pass its edges."
        )
    index, own_weight, size = as_edges(edge_index, None, None)
    if size is not None:
        # It was a square matrix or a NetworkX graph.
        refuse_weights_beside_matrix(edge_weight, is_sparse=False)
        edge_weight, shape = own_weight, (size, size)
    check_ids(to_array(index), "edge_index", None)
    if isinstance(edge_weight, numbers.Real):
        edge_weight = torch.tensor(edge_weight, dtype=torch.float64, device="cpu")
    if isinstance(edge_weight, Tensor) and edge_weight.numel() == 1:
        edge_weight = edge_weight.reshape(1).expand(index.size(1))
    weight = as_edges(index, edge_weight, None).weight
    if weight is not None:
        check_weights(to_array(weight))
        weight = weight.cpu().double()
    return RelationEdges(index.cpu().long(), weight, shape)


def check_ends(relation: Relation, edges: RelationEdges, sizes: Mapping[str, int]) -> None:
    """An id past the last of its type would otherwise be taken for a node of the next type."""
    for side, kind in enumerate(relation[::2]):
        with naming(f"the '{kind}' nodes of {relation}"):
            check_ids(to_array(edges.edge_index[side]), "edge_index", sizes[kind])


def check_widths(values: Mapping[str, Tensor], name: str) -> None:
    if len({value.shape[1:] for value in values.values()}) > 1:
        shapes = ", ".join(f"{list(value.shape)} on '{kind}'" for kind, value in values.items())
        raise ValueError(
            f"'{name}' has unequal widths: {shapes}. Rows of different types are averaged, so "
            "their columns must mean the same. Project them to one width, as HeteroDictLinear "
            f"does, or give '{name}' to only some of the types."
        )

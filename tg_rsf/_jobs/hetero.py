"""Treat several types of node and edge as one graph.

`choose_relations` reads the option `edge_type`, and pairs each relation with its twin, which is the
same relation stored the other way. `HeteroGraph` numbers the nodes type after type, and joins the
edges into one list. `smooth_features` smooths on it. The nodes of a type without features only
relay those of others: their q is zero.
"""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, combinations
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.utils import coalesce

from .._checks.edges import (
    Edges,
    as_edges,
    check_ids,
    check_num_nodes,
    check_weights,
    is_sparse_matrix,
    matrix_entries,
    refuse_weights_beside_matrix,
)
from .._checks.limits import MAX_MAGNITUDE
from .._checks.options import check_reachable, check_real
from .._checks.strength import check_alpha, check_q_values
from .._checks.tensors import as_features, to_array
from .._graph import Graph, GraphLike, has_ids
from .._ids import is_table, refuse_shuffled
from .._problem.topology import reached
from .._runtime.memory import require_memory
from .._torch.convert import direction_shares, narrowed
from .._torch.options import Options, Smoothing
from .._torch.slot import GraphSlot
from .smoothing import mask_weights, propagate, propagate_masked

Relation = tuple[str, str, str]
Weight = float | Tensor

_FORMS = (
    "Pass 'all', a list of edge types such as ('user', 'rates', 'item'), or a dictionary with a "
    "weight for each."
)
# These are the ways in which the error messages of a single graph name a node.
_NODE_ID = re.compile(r" at \[\d|\d -> \d|node \d")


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


def _check_relation_weight(value: Any, key: Any) -> float:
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
        values = {key: _check_relation_weight(value, key) for key, value in edge_type.items()}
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
            _check_relation_weight(weight, key)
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


def _check_both_ways(edges: Mapping[Relation, RelationEdges]) -> None:
    """Name the commonest cause of a graph that is not symmetric."""
    pairs = {kind[::2] for kind in edges}
    for kind, (edge_index, _, _) in edges.items():
        if kind[::-2] not in pairs and edge_index.numel():
            raise ValueError(
                f"The relation {kind} is stored one way only. Pass directed=False to make every "
                "edge hold both ways, or directed=True to follow the edges as they are."
            )


def _pair_unnamed_twins(
    groups: Mapping[tuple[Relation, ...], Weight], edges: Mapping[Relation, RelationEdges]
) -> dict[tuple[Relation, ...], Weight]:
    """Group the twins that only their edges give away, such as "writes" and "written_by"."""
    paired = dict(groups)
    lone = [group for group in groups if len(group) == 1]
    for first, second in combinations(lone, 2):
        if first not in paired or second not in paired or first[0][::2] != second[0][::-2]:
            continue
        weights = paired[first], paired[second]
        # A user who weighs two relations differently takes them for two.
        if all(isinstance(weight, float) for weight in weights) and weights[0] != weights[1]:
            continue
        ours, theirs = edges[first[0]], edges[second[0]]
        # Two symmetric relations within one type are not twins, even with the same edges.
        is_symmetric = first[0][0] == first[0][2] and _are_reverses(ours, ours)
        if not is_symmetric and _are_reverses(ours, theirs):
            paired[first + second] = (paired.pop(first) + paired.pop(second)) / 2
    return paired


def _are_reverses(ours: RelationEdges, theirs: RelationEdges) -> bool:
    """Whether they hold the same edges in opposite directions, with equal weights if both have."""
    if ours.edge_index.shape != theirs.edge_index.shape or not ours.edge_index.numel():
        return False

    def summed(index: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return coalesce(index, None if weight is None else weight.detach())

    our_index, our_weight = summed(ours.edge_index, ours.weight)
    their_index, their_weight = summed(theirs.edge_index.flip(0), theirs.weight)
    if not torch.equal(our_index, their_index):
        return False
    if our_weight is None or their_weight is None:
        return True
    return torch.allclose(our_weight, their_weight, atol=0)


def _as_relation_edges(edge_index: Any, edge_weight: Any) -> RelationEdges:
    """Check one relation, whose matrix need not be square, and bring it to the CPU."""
    shape = None
    if isinstance(edge_index, EdgeIndex):
        sizes = edge_index.sparse_size()
        edge_index = edge_index.as_tensor()
        shape = None if None in sizes else sizes
    elif is_sparse_matrix(edge_index):
        refuse_weights_beside_matrix(edge_weight)
        edge_index, edge_weight, shape = matrix_entries(edge_index)
    elif isinstance(edge_index, Graph):
        raise TypeError(
            "'edge_index' is a Graph, which cannot be joined to others. Pass its edges."
        )
    elif has_ids(edge_index):
        raise TypeError(
            "'edge_index' is a NetworkX graph with ids of its own, which relations cannot share. "
            "Pass 'networkx.to_scipy_sparse_array(graph, nodelist)', with one order for each type."
        )
    index, own_weight, size = as_edges(edge_index, None, None)
    if size is not None:
        # It was a square matrix or a NetworkX graph.
        refuse_weights_beside_matrix(edge_weight, is_sparse=False)
        edge_weight = own_weight
        shape = size, size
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


def _check_ends(relation: Relation, edges: RelationEdges, sizes: Mapping[str, int]) -> None:
    """An id past the last of its type would otherwise be taken for a node of the next type."""
    for side, kind in enumerate(relation[::2]):
        with naming(f"the '{kind}' nodes of {relation}"):
            check_ids(to_array(edges.edge_index[side]), "edge_index", sizes[kind])


def _check_widths(values: Mapping[str, Tensor], name: str) -> None:
    if len({value.shape[1:] for value in values.values()}) > 1:
        shapes = ", ".join(f"{list(value.shape)} on '{kind}'" for kind, value in values.items())
        raise ValueError(
            f"'{name}' has unequal widths: {shapes}. Rows of different types are averaged, so "
            "their columns must mean the same. Project them to one width, as HeteroDictLinear "
            f"does, or give '{name}' to only some of the types."
        )


class StackedFeatures(NamedTuple):
    """A row for each node, zero where its type has none. `given` is None if all types have."""

    x: Tensor
    given: Tensor | None


class HeteroGraph:
    """The edges of some relations in one list, and the way from values by type to rows and back.

    Args:
        groups: The result of `choose_relations`.
        edges: The `edge_index` and the weights, or `None`, of each of those relations.
        sizes: Node types in the order to number them in, each with its size or `None`.
        directed: With `False`, the list holds every edge both ways.
        least_sizes: Lower bounds for the sizes that are not known.
    """

    def __init__(
        self,
        groups: Mapping[tuple[Relation, ...], Weight],
        edges: Mapping[Relation, tuple[Any, Any]],
        sizes: Mapping[str, int | None],
        directed: bool | None,
        least_sizes: Mapping[str, int] | None = None,
    ) -> None:
        checked = {}
        for relation in (member for group in groups for member in group):
            with naming(f"the relation {relation}"):
                checked[relation] = _as_relation_edges(*edges[relation])
        if directed is None:
            _check_both_ways(checked)
        if not directed:
            groups = _pair_unnamed_twins(groups, checked)
        self.num_edges = {kind: edges.edge_index.size(1) for kind, edges in checked.items()}
        self.sizes = _count_nodes(checked, sizes, least_sizes or {})
        self.num_nodes = sum(self.sizes.values())
        check_num_nodes(self.num_nodes)
        what = f"The nodes {self.sizes}"
        require_memory(128 * self.num_nodes, what, "Number the nodes of each type from 0.")
        self._first = dict(zip(self.sizes, accumulate([0, *self.sizes.values()]), strict=False))
        self._dtypes: dict[str, torch.dtype] = {}

        # The list holds these relations' edges in this order, some of them twice.
        self._listed: list[Relation] = []
        indices = []
        weights = []
        for group, factor in groups.items():
            for relation in group:
                _check_ends(relation, checked[relation], self.sizes)
            index, weight = self._join({kind: checked[kind] for kind in group}, directed)
            doubled = index.size(1) > sum(self.num_edges[kind] for kind in group)
            self._listed += group * (1 + doubled)
            indices.append(index)
            weights.append(weight * (factor.cpu().sum() if isinstance(factor, Tensor) else factor))
        self.edge_index = torch.cat(indices, 1)
        self.edge_weight = torch.cat(weights)

    def _join(
        self, group: Mapping[Relation, RelationEdges], directed: bool | None
    ) -> tuple[Tensor, Tensor]:
        """Return the edges and weights of a relation and of any twin, in the common ids."""
        indices = [
            edges.edge_index
            + edges.edge_index.new_tensor([[self._first[source]], [self._first[target]]])
            for (source, _, target), edges in group.items()
        ]
        mirrored = len(group) == 2 and torch.equal(indices[0], indices[1].flip(0))
        weights = [edges.weight for edges in group.values() if edges.weight is not None]
        if 0 < len(weights) < len(group) and not mirrored:
            raise ValueError(
                f"Only one of {list(group)} has an 'edge_weight', but they count as one relation. "
                "Give weights to both."
            )
        index = torch.cat(indices, 1)
        if not weights:
            weight = index.new_ones(index.size(1), dtype=torch.float64)
        else:
            weight = torch.cat(weights * (len(group) // len(weights)))
        source, _, target = next(iter(group))
        if len(group) == 2 and source == target:
            # A pair that a relation holds both ways is in its twin both ways too.
            parts = zip(indices, weight.split([part.size(1) for part in indices]), strict=True)
            weight = torch.cat([w * direction_shares(i, w, self.num_nodes) for i, w in parts])
        if directed is not False:
            return index, weight
        # Each relation is made symmetric alone. In the sum, edges of two relations that happen
        # to run against each other would be averaged, as if they were one edge.
        if mirrored and weight.all():
            return index, (weight + weight.roll(len(weight) // 2)) / 2
        if len(group) == 2 or source == target:
            weight = weight * direction_shares(index, weight, self.num_nodes)
        return torch.cat([index, index.flip(0)], 1), weight.repeat(2)

    def per_edge(self, values: Mapping[Relation, Tensor]) -> Tensor:
        """Bring one value for each edge of each relation into the order of `edge_index`."""
        return torch.cat([values[relation].cpu() for relation in self._listed])

    def stack(self, values: Mapping[str, Tensor], name: str) -> Tensor:
        """Stack the rows of one or more types, with zeros for the other types."""
        _check_widths(values, name)
        for kind, value in values.items():
            if len(value) != self.sizes[kind]:
                raise ValueError(
                    f"'{name}' has {len(value)} rows on '{kind}', which has {self.sizes[kind]} "
                    "nodes. Pass a row for each node."
                )
        model = next(iter(values.values()))
        return torch.cat(
            [
                values[kind] if kind in values else model.new_zeros(size, *model.shape[1:])
                for kind, size in self.sizes.items()
            ]
        )

    def features(self, values: Mapping[str, Any], name: str) -> StackedFeatures:
        """Stack features, and note their dtypes for `split`."""
        checked = {}
        for kind, value in values.items():
            with naming(f"the node type '{kind}'"):
                if is_table(value):
                    refuse_shuffled(value.index, name)
                checked[kind] = as_features(value, name)
        self._dtypes = {kind: value.dtype for kind, value in checked.items()}
        x = self.stack(checked, name)
        flags = [torch.full((n,), kind in values, device="cpu") for kind, n in self.sizes.items()]
        given = torch.cat(flags)
        return StackedFeatures(x, None if given.all() else given)

    def split(self, rows: Tensor) -> dict[str, Tensor]:
        """Return a copy of each type's rows, which can be changed or stored without the others."""
        return {
            kind: narrowed(part, self._dtypes.get(kind, rows.dtype)).clone()
            for kind, part in zip(self.sizes, rows.split([*self.sizes.values()]), strict=True)
        }

    @contextmanager
    def explaining_ids(self) -> Iterator[None]:
        """Add the numbering to an error that points to a node."""
        try:
            yield
        except ValueError as error:
            if not _NODE_ID.search(str(error)):
                raise
            starts = ", ".join(f"'{kind}' from {first}" for kind, first in self._first.items())
            raise ValueError(f"{error} Nodes are counted through all types: {starts}.") from None


def _count_nodes(
    edges: Mapping[Relation, RelationEdges],
    stated: Mapping[str, int | None],
    least: Mapping[str, int],
) -> dict[str, int]:
    """Return the size of each type that the relations touch: as stated, or as its ids imply."""
    seen: dict[str, int] = {}
    for relation, (edge_index, _, shape) in edges.items():
        for side, kind in enumerate(relation[::2]):
            needed = int(edge_index[side].max()) + 1 if edge_index.numel() else 0
            bounds = needed, shape[side] if shape else 0, seen.get(kind, 0), least.get(kind, 0)
            seen[kind] = max(bounds)
    known = {kind: size for kind, size in stated.items() if size is not None}
    return {kind: known.get(kind, seen[kind]) for kind in [*stated, *seen] if kind in seen}


def smooth_features(
    features: StackedFeatures,
    edge_index: GraphLike,
    edge_weight: Any,
    smoothing: Smoothing,
    options: Options,
    mask: Tensor | None = None,
) -> Tensor:
    """As `propagate`. If there are relays, the edges must be those of a `HeteroGraph`.

    `mask` is the edge mask of PyG's `Explainer`.
    """
    x, given = features
    if given is None:
        if mask is not None:
            return propagate_masked(x, edge_index, edge_weight, mask, smoothing, options)
        return propagate(x, edge_index, edge_weight, smoothing, options)
    if smoothing.dropout:
        raise ValueError(
            "'dropout' could cut a node without features off from all that have them. "
            "Pass features for every node type, or dropout=0."
        )
    if mask is not None and not smoothing.teleports:
        edges = Edges(cast(Tensor, edge_index), edge_weight, len(x))
        edge_index, edge_weight = mask_weights(edges, mask, bool(options.directed))
        mask = None
        options = replace(options, directed=bool(options.directed), slot=None)
    slot = options.slot or GraphSlot(has_token=False)
    edges = Edges(cast(Tensor, edge_index), edge_weight, len(x))
    graph = slot.fill(edges, options.directed)
    # A relay that no features reach has no value. It gets zero, and passes nothing on.
    flags = to_array(given)
    weight = edge_weight
    is_reached = graph.get(("reached", flags.tobytes()), lambda: reached(graph.topology, flags))
    stranded = torch.from_numpy(~is_reached)
    if options.directed and stranded.any():
        # Without those edges it is another graph, which needs a slot of its own to be kept.
        weight = weight.masked_fill(stranded[edges.edge_index[0]], 0)
        slot = graph.get(("slot without stranded",), lambda: GraphSlot(has_token=False))
    options = options.with_state(options.seed, slot)
    if mask is not None:
        return propagate_masked(x, edge_index, weight, mask, smoothing, options, ~given & ~stranded)

    def smooth(values: Tensor, q: Tensor) -> Tensor:
        by_q = Smoothing(torch.where(given, q, stranded.double()))
        return propagate(values, edge_index, weight, by_q, options)

    value = torch.as_tensor(smoothing.value, dtype=torch.float64, device="cpu")
    if not smoothing.teleports:
        check_q_values(value, int(given.sum()))
        q = value.reshape(-1)
        return smooth(x, q if len(q) == 1 else q.new_zeros(len(x)).masked_scatter(given, q))

    # D^½ K D^-½ x with Q = alpha / (1 - alpha) D, as in `build_system`, but for the zeros of Q.
    check_alpha(value)
    if not torch.is_autocast_enabled(x.device.type):
        check_reachable(options.solver, x.dtype)
    alpha = value.reshape(())
    loops = smoothing.add_self_loops
    degree = _degrees(edges._replace(weight=weight), loops, options.directed, slot)
    attached = degree > 0
    degree = degree.where(attached, 1)

    def per_row(values: Tensor) -> Tensor:
        values = values.to(x.device, torch.promote_types(x.dtype, torch.float32))
        return values.view(-1, *[1] * (x.dim() - 1))

    out = smooth(x * per_row(attached * degree.rsqrt()), alpha / (1 - alpha + 1e-30) * degree)
    out = out * per_row(attached * degree.sqrt()) + x * per_row(~attached * alpha)
    return narrowed(out, x.dtype)


def _degrees(edges: Edges, add_self_loops: bool, directed: bool | None, slot: GraphSlot) -> Tensor:
    """Return the diagonal of D, with its gradient in the weights."""
    topology = slot.fill(edges, directed).topology
    degree = topology.degree + topology.loops + (add_self_loops & (topology.loops == 0))
    degree = torch.from_numpy(topology.to_user_order(degree))
    if edges.weight is None or not edges.weight.requires_grad:
        return degree
    # This adds zeros, which carry the gradient.
    return degree.index_add(0, edges.edge_index[1], edges.weight - edges.weight.detach())

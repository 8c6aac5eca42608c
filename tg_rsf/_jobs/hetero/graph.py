"""Several types of node and edge as one graph, whose nodes are numbered type after type."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks.edges import check_num_nodes
from ..._checks.features import as_features
from ..._runtime.memory import require_memory
from .checks import (
    Relation,
    RelationEdges,
    Weight,
    as_relation_edges,
    check_both_ways,
    check_ends,
    check_widths,
    naming,
    warn_of_unnamed_twins,
)

# These are the ways in which the error messages of a single graph name a node.
_NODE_ID = re.compile(r" at \[\d|\d -> \d|node \d")


class Features(NamedTuple):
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
                checked[relation] = as_relation_edges(*edges[relation])
        if directed is None:
            check_both_ways(checked)
        elif not directed:
            warn_of_unnamed_twins({g[0]: checked[g[0]] for g in groups if len(g) == 1})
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
        indices, weights = [], []
        for group, factor in groups.items():
            for relation in group:
                check_ends(relation, checked[relation], self.sizes)
            index, weight = self._join({kind: checked[kind] for kind in group}, directed)
            doubled = index.size(1) > sum(self.num_edges[kind] for kind in group)
            self._listed += group * (1 + doubled)
            indices.append(index)
            weights.append(weight * (factor.cpu().sum() if isinstance(factor, Tensor) else factor))
        self.edge_index, self.edge_weight = torch.cat(indices, 1), torch.cat(weights)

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
            mutual = torch.cat([self._has_reverse(part) for part in indices])
            weight = torch.where(mutual, weight / 2, weight)
        if directed is not False:
            return index, weight
        # Each relation is made symmetric alone. In the sum, edges of two relations that happen
        # to run against each other would be averaged, as if they were one edge.
        if mirrored:
            return index, (weight + weight.roll(len(weight) // 2)) / 2
        if len(group) == 2 or source == target:
            weight = torch.where(self._has_reverse(index), weight / 2, weight)
        return torch.cat([index, index.flip(0)], 1), weight.repeat(2)

    def _has_reverse(self, index: Tensor) -> Tensor:
        pairs, reverses = (a * self.num_nodes + b for a, b in (index, index.flip(0)))
        return torch.isin(reverses, pairs)

    def per_edge(self, values: Mapping[Relation, Tensor]) -> Tensor:
        """Bring one value for each edge of each relation into the order of `edge_index`."""
        return torch.cat([values[relation].cpu() for relation in self._listed])

    def stack(self, values: Mapping[str, Tensor], name: str) -> Tensor:
        """Stack the rows of one or more types, with zeros for the other types."""
        check_widths(values, name)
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

    def features(self, values: Mapping[str, Any], name: str) -> Features:
        """Stack features, and note their dtypes for `split`."""
        checked = {}
        for kind, value in values.items():
            with naming(f"the node type '{kind}'"):
                checked[kind] = as_features(value, name)
        self._dtypes = {kind: value.dtype for kind, value in checked.items()}
        x = self.stack(checked, name)
        flags = [torch.full((n,), kind in values, device="cpu") for kind, n in self.sizes.items()]
        given = torch.cat(flags)
        return Features(x, None if given.all() else given)

    def split(self, rows: Tensor) -> dict[str, Tensor]:
        """Return a copy of each type's rows, which can be changed or stored without the others."""
        return {
            kind: part.to(self._dtypes.get(kind, rows.dtype), copy=True)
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

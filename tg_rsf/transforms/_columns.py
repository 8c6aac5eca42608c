"""Spare the transforms a whole copy of a read-only or half-precision attribute."""

from typing import Any

from .._graph import Graph, snapshot
from .._jobs.precompute import would_be_copied
from ._transform import View


def inputs_by_columns(
    view: Any, attr: str, directed: bool | None, *strengths: Any
) -> tuple[Any, Graph] | None:
    """Return the attribute as it is, and the graph, if they are best given to `map_columns`.

    Several types of node are stacked, which is a copy in any case, and a gradient needs all of x.
    """
    if not isinstance(view, View) or not would_be_copied(x := view.read(attr, "attr")):
        return None
    parameters = view.edge_index, view.edge_weight, *strengths
    if any(getattr(parameter, "requires_grad", False) for parameter in parameters):
        return None
    return x, snapshot(view.edge_index, view.edge_weight, len(x), directed)

"""PyG's layers find the nodes in dimension -2, and ours in 0. In a batch those differ."""

from collections.abc import Sequence

from .._runtime.arrays import Array
from .._runtime.caller import warn

_WAY_OUT = "pass node_dim=-2 to the layer, or 'x.movedim(-2, 0)' to a function"


def check_stated_nodes(num_nodes: int | None, shape: Sequence[int]) -> None:
    """Refuse a batch of features whose dimension -2, and not 0, has the graph's stated size."""
    if len(shape) > 2 and num_nodes is not None and shape[0] != num_nodes == shape[-2]:
        raise ValueError(_misfit(num_nodes, shape))


def check_implied_nodes(ids: Array, shape: Sequence[int]) -> None:
    """Do so for an edge list. It may leave out isolated nodes, so a doubtful case only warns."""
    if len(shape) < 3 or not ids.size or not (needed := ids.max().item() + 1) <= shape[-2]:
        return
    if needed > shape[0]:
        raise ValueError(_misfit(needed, shape))
    if shape[-2] < shape[0]:
        warn(
            f"{_misfit(needed, shape)} If the last nodes are just isolated, pass node_dim=0, or a "
            f"Graph with num_nodes={shape[0]}."
        )


def warn_if_tied(shape: Sequence[int]) -> None:
    if len(shape) > 2 and shape[0] == shape[-2] > 1:
        warn(
            f"'x' has shape {list(shape)}, so the nodes could be in dimension 0, where this layer "
            "takes them, or in -2, as in PyG. Pass node_dim=-2 for a batch, or else node_dim=0."
        )


def _misfit(num_nodes: int, shape: Sequence[int]) -> str:
    return (
        f"'x' has shape {list(shape)} and its nodes are taken to come first, but the {num_nodes} "
        f"nodes of 'edge_index' fit dimension -2 better. For a batch of features, {_WAY_OUT}."
    )

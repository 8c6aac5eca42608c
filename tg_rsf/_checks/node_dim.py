"""Functions take the nodes in dimension 0, and PyG's layers in -2. In a batch those differ."""

from collections.abc import Sequence

from torch import Tensor

from .nodes import plain_tensor


def check_stated_nodes(num_nodes: int, shape: Sequence[int]) -> None:
    """Refuse a batch of features whose dimension -2, and not 0, has the graph's stated size."""
    if len(shape) > 2 and shape[0] != num_nodes == shape[-2]:
        raise ValueError(_misfit(num_nodes, shape))


def check_implied_nodes(edge_index: Tensor, shape: Sequence[int]) -> None:
    """Do so for an edge list, which may leave out isolated nodes and so fit either dimension."""
    if not edge_index.numel():
        return
    needed = plain_tensor(edge_index).max().item() + 1
    if shape[0] < needed <= shape[-2]:
        raise ValueError(_misfit(needed, shape))
    if needed <= shape[-2] < shape[0]:
        raise ValueError(
            f"{_misfit(needed, shape)} If the last nodes are just isolated, pass "
            f"tg_rsf.Graph(edge_index, edge_weight, num_nodes={shape[0]}) for the edges."
        )


def _misfit(num_nodes: float, shape: Sequence[int]) -> str:
    return (
        f"'x' has shape {list(shape)} and its nodes are taken to come first, but the {num_nodes} "
        "nodes of 'edge_index' fit dimension -2 better. For a batch of features, pass "
        "'torch.as_tensor(x).movedim(-2, 0)', or use tg_rsf.nn.RSFPropagate, which has node_dim=-2."
    )

"""Encode each node's surroundings by how likely a random walk is to end where it began."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks.limits import MIN_MAGNITUDE
from .._checks.options import check_flag, check_num_forests, check_real
from .._checks.strength import check_solvable
from .._graph import topology_of
from .._jobs.diagonal import MOST_EXACT_NODES, return_probabilities
from .._problem.system import Teleport
from .._problem.topology import EdgeList, from_edges
from .._runtime.docstrings import shares_arguments
from .._runtime.executor import run_job
from .._torch.convert import seed_tensor
from ._propagate import RSFPropagate
from ._transform import DEFAULT_WEIGHT, EdgeType, Transform, check_name

_ALPHAS = (0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02)


def _check_alphas(alpha: Any) -> list[float]:
    values = alpha.tolist() if isinstance(alpha, Tensor | np.ndarray) else alpha
    values = values if isinstance(values, list | tuple) else [values]
    if not values:
        raise ValueError("'alpha' is an empty list. Pass at least one value.")
    return [check_real(value, "alpha", MIN_MAGNITUDE, 1) for value in values]


@shares_arguments(RSFPropagate)
class RSFPositionalEncoding(Transform):
    """Give each node its return probabilities, as a structural encoding of shape `[N, len(alpha)]`.

    For each α, node i gets K_ii = α Σ_k (1 − α)ᵏ (Pᵏ)_ii, where P is the random walk's matrix: the
    chance that a walk from i, which stops with probability α before each step, ends at i. PyG's
    `AddRandomWalkPE` lists the (Pᵏ)_ii themselves, from matrix powers that fill in. This takes
    memory in proportion to the graph. As there, walks follow directed edges from source to target.

    Components of up to 512 nodes are solved exactly, so equal molecules get equal encodings, alone
    or in a batch. Larger ones are found without bias, as by `tg_rsf.diagonal`.

    Args:
        alpha: The teleport probabilities. A smaller one looks further, about 1 / α steps. The
            default is 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05 and 0.02.
        add_self_loops: Whether to add a loop to each node without one, the default. An isolated
            node gets 1 with it, and α without.
        out: The attribute to write, in torch's default dtype. `None` appends the encoding to `x`.
        edge_weight: The attribute with the weights. The default is used if it is there; `None`
            ignores it. An `adj_t` holds its own weights.
        edge_type: For `HeteroData`, the edges to use, which must stay within one type of node.
            It may be left out if only one type does.
        num_forests: Forests for each α, at least 2. By default, the values are exact where that is
            cheap, and elsewhere 99% of them are within 10%.

    Examples:
        >>> import torch
        >>> from torch_geometric.data import Data
        >>> from tg_rsf.transforms import RSFPositionalEncoding
        >>> path = Data(edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), num_nodes=3)
        >>> RSFPositionalEncoding(alpha=[0.5, 0.1])(path).return_pe
        tensor([[0.7179, 0.3953],
                [0.6923, 0.4783],
                [0.7179, 0.3953]])
    """

    def __init__(
        self,
        *,
        alpha: float | Sequence[float] | Tensor = _ALPHAS,
        add_self_loops: bool = True,
        out: str | None = "return_pe",
        edge_weight: str | None = DEFAULT_WEIGHT,
        edge_type: EdgeType | None = None,
        num_forests: int | None = None,
        directed: bool | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__(edge_weight, edge_type)
        count = None if num_forests is None else check_num_forests(num_forests, least=2)
        self._set_options(count, None, None, None, directed, seed, progress)
        self.alpha = _check_alphas(alpha)
        self.out = check_name(out, "out", optional=True)
        self.add_self_loops = check_flag(add_self_loops, "add_self_loops")

    def forward(self, data: Any) -> Any:
        """Add the encoding to `data`, which PyG has copied."""
        view = self._view(data)
        alphas = np.array(self.alpha)
        loops = self.add_self_loops
        topology, device = topology_of(
            view.edge_index, view.edge_weight, view.nodes.num_nodes, view.directed
        )
        if topology.directed:
            # The walks of K go from a target to its sources, against those of PyG's encoding.
            source, target, weight = topology.edge_list()
            topology, _ = from_edges(EdgeList(target, source, weight, topology.num_nodes), True)
        check_solvable(topology, Teleport(self.alpha[0], 0.5, loops))
        bits = int(seed_tensor(self.seed)) if topology.num_nodes > MOST_EXACT_NODES else 0
        job = partial(return_probabilities, topology, alphas, loops, bits, self.num_forests)
        values = run_job(job, topology.size, self.progress)
        encoding = torch.from_numpy(values).to(device, torch.get_default_dtype())
        if self.out is None and "x" in view.nodes:
            x = view.nodes.x
            encoding = encoding.to(x.device, x.dtype if x.is_floating_point() else None)
            if x.layout == torch.strided:
                encoding = torch.cat([x[:, None] if x.dim() == 1 else x, encoding], dim=1)
            else:
                parts = [x.to_sparse_coo(), encoding.to_sparse_coo()]
                encoding = torch.cat(parts, dim=1).coalesce().to_sparse(layout=x.layout)
        view.write(self.out or "x", encoding)
        return data

    def __repr__(self) -> str:
        # `alpha` always shows, so that PyG notices stale data if its default ever changes.
        return self._describe(alpha=None, add_self_loops=True, out="return_pe")

"""The public function `select_q`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks.candidates import check_candidates, warn_at_edge
from ..._checks.features import as_features
from ..._checks.limits import MAX_MAGNITUDE, MIN_MAGNITUDE
from ..._checks.options import check_flag, check_num_forests, check_real
from ..._graph import GraphLike, snapshot
from ..._runtime import tuning
from ..._runtime.caller import warn
from ..._runtime.docstrings import shares_arguments
from ..._runtime.executor import Executor, run_job
from ..._selection import QSelection
from ..._torch.convert import finite_matrix, seed_tensor
from ..smoothing import smooth
from .risk import Criterion, search


@shares_arguments(smooth)
def select_q(
    x: Tensor,
    edge_index: GraphLike,
    edge_weight: Tensor | None = None,
    *,
    noise_std: float | None = None,
    candidates: Any = None,
    num_forests: int | None = None,
    directed: bool | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> QSelection:
    """Choose the one q with which `smooth` best removes independent noise from `x`.

    With `noise_std` it minimises Stein's unbiased estimate of the squared error. Without, it
    minimises generalised cross-validation, which tends to smooth too little where the noise is
    weak. Each candidate costs one solve, and forests for the trace of K. All columns share the
    choice, so give them the same units.

    Args:
        x: The noisy signal, with the nodes first.
        noise_std: The noise's standard deviation, if it is known.
        candidates: The values of q to try. By default the search spans 0.01 to 100 times the
            median weighted degree, widens while an end is best, and refines the best to about 7%.
        num_forests: Forests for each trace. The default falls from 256 to 8 as the graph grows.

    Returns:
        The choice as `.q`, the curve as `.candidates` and `.scores`, and `.criterion`.

    Warns:
        UserWarning: If the choice is at an end of the range, or if q makes no difference.

    Examples:
        >>> import torch, tg_rsf
        >>> path = torch.stack([torch.arange(999), torch.arange(1, 1000)])
        >>> graph = tg_rsf.Graph(path, directed=False)
        >>> clean = torch.linspace(0, 20, 1000).sin()
        >>> noisy = clean + 0.3 * torch.randn(1000, generator=torch.Generator().manual_seed(0))
        >>> choice = tg_rsf.select_q(noisy, graph, noise_std=0.3, seed=0)
        >>> bool((tg_rsf.smooth(noisy, graph, q=choice.q, seed=0) - clean).std() < 0.1)
        True
    """
    x = as_features(x)
    if noise_std is not None:
        noise_std = check_real(noise_std, "noise_std", 0, MAX_MAGNITUDE)
    if candidates is not None:
        candidates = check_candidates(candidates, MIN_MAGNITUDE, MAX_MAGNITUDE)
    usual = tuning.SELECTION_NODES // max(len(x), 1)
    usual = min(max(usual, tuning.SELECTION_LEAST_FORESTS), tuning.SELECTION_MOST_FORESTS)
    count = check_num_forests(usual if num_forests is None else num_forests, least=2)
    bits, shown = int(seed_tensor(seed)), check_flag(progress, "progress")
    topology = snapshot(edge_index, edge_weight, len(x), directed)._topology
    matrix, _ = finite_matrix(x)

    def job(executor: Executor) -> dict[float, float]:
        score = Criterion(topology, matrix, noise_std, count, bits, executor)
        if score.is_flat:
            return {}
        if candidates is not None:
            return {q: score(q) for q in candidates}
        degree = np.median(topology.degree[topology.degree > 0])
        return search(score, float(np.clip(degree, 1e6 * MIN_MAGNITUDE, 1e-4 * MAX_MAGNITUDE)))

    curve = run_job(job, topology.size, shown) if matrix.size else {}
    if curve:
        q = min(curve, key=curve.__getitem__)
        warn_at_edge("q", q, list(curve), _advice(q == max(curve), noise_std))
    else:
        warn("'x' does not change along any edge, so every q gives the same result.")
        q = 1.0 if candidates is None else candidates[-1]
        curve = {q: 0.0}
    tried, scores = torch.tensor(
        list(curve.items()), dtype=torch.float64, device="cpu"
    ).T.contiguous()
    return QSelection(q, tried, scores, "gcv" if noise_std is None else "sure")


def _advice(at_top: bool, noise_std: float | None) -> str:
    if not at_top:
        return "Pass smaller 'candidates', unless 'x' is just noise around a constant."
    if noise_std is None:
        return (
            "'x' may need no smoothing, but weak noise is hard to tell from signal: pass "
            "'noise_std', or larger 'candidates' if yours were small."
        )
    return "Pass larger 'candidates', unless the noise is too weak for smoothing to help."

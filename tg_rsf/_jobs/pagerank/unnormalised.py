"""GDC on the adjacency matrix A itself, whose powers may grow.

With g for a bound on that growth, a function of A is another function of A / g, which a push can
follow as it does a walk.
"""

import numpy as np

from ..._checks.limits import MAX_MAGNITUDE, MIN_MAGNITUDE
from ..._problem.csr import to_scipy
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.caller import warn
from ..._runtime.memory import require_memory
from .gdc_checks import MOST_TERMS, GdcOptions, heat_coefficients
from .push import Diffusion, PageRank, Rows, Selection

_NORMALISE = "Set 'normalization_in' to 'sym', 'col' or 'row', or scale the weights down."


def growth_of(topology: Topology, loops: Array) -> float:
    """Return a bound on the spectral radius of A, by Collatz and Wielandt's formula."""
    matrix, x = to_scipy(topology.matrix), np.ones(loops.size)
    for _ in range(tuning.GDC_PRODUCTS_FOR_GROWTH):
        image = matrix @ x + loops * x
        growth = max(float((image / x).max(initial=0)), MIN_MAGNITUDE)
        # Keeping a share of x keeps it positive, and stops it from swinging on a bipartite graph.
        x = x + image / growth
    return growth


def over_growth(options: GdcOptions, growth: float) -> tuple[Diffusion, float] | None:
    """Return a function of A / growth and a factor on it, or None if the series may diverge."""
    diffusion, factor = options.diffusion, 1.0
    if isinstance(diffusion, PageRank):
        alpha = 1 - (1 - diffusion.alpha) * growth
        is_short = alpha > diffusion.alpha / 100
        return (PageRank(alpha, restarts=False), diffusion.alpha / alpha) if is_short else None
    with np.errstate(over="ignore", invalid="ignore"):
        if options.t is None:
            diffusion = diffusion * growth ** np.arange(diffusion.size)
        else:
            diffusion = heat_coefficients(min(options.t * growth, MOST_TERMS))
            factor = np.exp(options.t * (growth - 1)) if options.t * growth < MOST_TERMS else np.inf
    if not factor * np.abs(diffusion).max() < MAX_MAGNITUDE:
        raise ValueError(
            f"'normalization_in' is None, and each power of the adjacency is up to {growth:.3g} "
            f"times the last, so the diffusion overflows. {_NORMALISE}"
        )
    return diffusion, float(factor)


def inverse_rows(topology: Topology, loops: Array, options: GdcOptions, keep: Selection) -> Rows:
    """Return the kept entries of α (I - (1 - α) A)⁻¹, which PyG takes even if no sum gives it."""
    assert isinstance(options.diffusion, PageRank)
    alpha, size = options.diffusion.alpha, loops.size
    cause = "'normalization_in' is None, and PageRank's series may not converge on these weights."
    require_memory(32 * size * size, f"{cause} A dense inverse in its place", _NORMALISE)
    matrix = to_scipy(topology.matrix).toarray() + np.diag(loops)
    try:
        scores = alpha * np.linalg.inv(np.eye(size) - (1 - alpha) * matrix)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"{cause} Its inverse does not exist. {_NORMALISE}") from error
    if scores.min() < -1e-9 * scores.max():
        warn(f"{cause} This is PyG's dense inverse, less its negative entries. {_NORMALISE}")
    scores = scores if options.by_column else scores.T
    columns = np.argsort(-scores, axis=1, kind="stable")[:, : keep.top_k or size]
    values = np.take_along_axis(scores, columns, axis=1)
    kept = values >= keep.floor
    return Rows(kept.sum(axis=1), topology.order[columns[kept]], values[kept])

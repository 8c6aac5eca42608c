"""Graph diffusion convolution: normalise, diffuse, sparsify and normalise again.

It takes its arguments as PyG's `GDC` does. Each node's entries come from a push, so no dense matrix
is formed. Without normalisation the powers of the adjacency matrix A may grow. With g for a bound
on that growth, a function of A is another function of A / g, which is pushed like a walk.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._checks.limits import MAX_MAGNITUDE, MAX_NODES, MIN_MAGNITUDE
from ..._checks.options import check_integer, check_real
from ..._checks.strength import check_alpha
from ..._checks.tensors import as_tensor, first_bad, to_array
from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime.arrays import Array, Csr
from ..._runtime.executor import Executor, run_job
from ..diffusion import poisson_probabilities
from .push import LEAST_VALUE, Pusher, Queries, check_eps, check_invertible, out_degree
from .sparse_rows import (
    EPS_TIMES_COUNT,
    Diffusion,
    PageRank,
    PushTask,
    RowBlock,
    RowFilter,
    concatenate,
    pushed_rows,
    require_room_for_edges,
    with_hubs,
)

# These two keep a rewired graph within 5% of the exact one on citation graphs.
_EPS_PER_THRESHOLD = 0.01
_LOOSEST_EPS = 1e-4
# A threshold of zero asks for every entry, so the tolerance is near the rounding of float32.
_EPS_FOR_ALL = 1e-8
# A push leaves mass behind for each edge, so above this mean degree the tolerance shrinks.
_SPARSE_DEGREE = 4
# This many products bound the growth of a matrix's powers to within a few percent.
_PRODUCTS_FOR_GROWTH = 50
# Weights in float32 that were computed for each direction differ by less than this share.
_SYMMETRY_RTOL = 1e-5

_KEEP_FEWER = "Keep fewer in 'sparsification_kwargs'."
_MOST_TERMS = 10_000
_NORMALIZATIONS = ["sym", "col", "row", None]
# Each method has the keys that it needs, and those that it takes besides.
_DIFFUSIONS = {
    "ppr": (["alpha"], ["eps"]),
    "heat": (["t"], ["eps"]),
    "coeff": (["coeffs"], ["eps"]),
}
_SPARSIFICATIONS = {"topk": (["k", "dim"], []), "threshold": ([], ["eps", "avg_degree"])}


class Sparsification(NamedTuple):
    """Which entries to keep. At most one of `k`, `threshold` and `avg_degree` is set."""

    k: int = 0
    dim: int = 0
    threshold: float = 0.0
    avg_degree: float = 0.0


class GdcOptions(NamedTuple):
    """The checked arguments of `SparseGDC`. `eps` is the push's tolerance, if the user gave one."""

    self_loop_weight: float
    normalization_in: str | None
    normalization_out: str | None
    diffusion: Diffusion
    t: float | None
    eps: float | None
    keep: Sparsification

    @property
    def by_column(self) -> bool:
        """Whether to push for columns. With a choice, take the side on which mass is conserved."""
        return self.keep.dim == 0 if self.keep.k else self.normalization_in != "row"


def check_gdc(loop: Any, inward: Any, outward: Any, diffusion: Any, keep: Any) -> GdcOptions:
    """Check the arguments of `SparseGDC`, which come in its order."""
    loop = 0.0 if loop is None else loop
    return GdcOptions(
        check_real(loop, "self_loop_weight", 0, MAX_MAGNITUDE, closed=True),
        _check_choice(inward, "'normalization_in'", _NORMALIZATIONS),
        _check_choice(outward, "'normalization_out'", _NORMALIZATIONS),
        _check_diffusion(diffusion),
        float(diffusion["t"]) if "t" in diffusion else None,
        None if diffusion.get("eps") is None else check_eps(diffusion["eps"]),
        _check_sparsification(keep),
    )


def _check_choice(value: Any, name: str, choices: list[Any]) -> Any:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Pass one of {choices}.")
    return value


def _method(options: Any, name: str, methods: Mapping[str, tuple[list[str], list[Any]]]) -> str:
    if not isinstance(options, Mapping):
        raise TypeError(f"'{name}' is {options!r}. Pass a dict with a 'method'.")
    method = _check_choice(options.get("method"), f"The 'method' of '{name}'", list(methods))
    needed, optional = methods[method]
    if missing := [key for key in needed if key not in options]:
        raise ValueError(f"'{name}' lacks {missing[0]!r}, which {method!r} needs. Add it.")
    if unknown := [key for key in options if key not in ["method", *needed, *optional]]:
        raise ValueError(
            f"'{name}' has {unknown[0]!r}, but {method!r} takes only {needed + optional}. "
            "Leave it out."
        )
    return method


def _heat_coefficients(t: float) -> Array:
    """Return those of the walk's powers. Beyond eight standard deviations they no longer count."""
    return poisson_probabilities(t, np.arange(math.ceil(t + 8 * math.sqrt(t) + 16)))


def _check_diffusion(options: Any) -> Diffusion:
    method = _method(options, "diffusion_kwargs", _DIFFUSIONS)
    if method == "ppr":
        return PageRank(check_alpha(options["alpha"]), restarts=False)
    if method == "heat":
        return _heat_coefficients(check_real(options["t"], "t", 0, _MOST_TERMS))
    coeffs = to_array(as_tensor(options["coeffs"], "coeffs")).astype(np.float64)
    in_range = (np.abs(coeffs) < MAX_MAGNITUDE).all() and coeffs.max(initial=0) > MIN_MAGNITUDE
    if coeffs.ndim != 1 or coeffs.size > _MOST_TERMS or not in_range:
        raise ValueError(
            f"'coeffs' is {np.array2string(coeffs, threshold=8)}. Pass a list of 1 to "
            f"{_MOST_TERMS:,} finite numbers, at least one of them positive."
        )
    return coeffs


def check_edge_attr(edge_attr: Any) -> Tensor:
    """GDC takes its weights from `edge_attr`, which may well hold something else."""
    weight = as_tensor(edge_attr, "edge_attr")
    way_out = "or delete it with 'del data.edge_attr'."
    if weight.dim() != 1:
        raise ValueError(
            f"'edge_attr' has shape {list(weight.shape)}, not one weight for each edge. "
            f"Keep one column, as in 'edge_attr[:, 0]', {way_out}"
        )
    values = to_array(weight)
    if (bad := ~((values >= 0) & np.isfinite(values))).any():
        raise ValueError(
            f"'edge_attr' holds {first_bad(values, bad)}, but weights must be finite and at least "
            f"0. Clamp it, {way_out}"
        )
    return weight


def _check_sparsification(options: Any) -> Sparsification:
    if _method(options, "sparsification_kwargs", _SPARSIFICATIONS) == "topk":
        k = check_integer(options["k"], "k", 1, MAX_NODES)
        return Sparsification(k, check_integer(options["dim"], "dim", 0, 1))
    if "eps" in options:
        threshold = check_real(options["eps"], "eps", 0, MAX_MAGNITUDE, closed=True)
        return Sparsification(threshold=threshold)
    if "avg_degree" not in options:
        raise ValueError(
            "'sparsification_kwargs' has neither 'eps' nor 'avg_degree'. Add one of them."
        )
    degree = check_real(options["avg_degree"], "avg_degree", 1, MAX_NODES, closed=True)
    return Sparsification(avg_degree=degree)


def rewire(topology: Topology, options: GdcOptions, progress: bool) -> tuple[Csr, bool]:
    """Return the new adjacency matrix, and whether it is symmetric by its making.

    Its rows are the sources. They are sorted, and in the user's order.
    """

    def job(executor: Executor) -> tuple[Csr, bool]:
        matrix = _adjacency(
            _diffuse(topology, options, executor), topology.order, options.by_column
        )
        is_symmetric = _should_be_symmetric(topology, options)
        if is_symmetric:
            matrix = _symmetrised(matrix, int(options.keep.avg_degree * topology.num_nodes))
        _normalize(matrix, options.normalization_out)
        return matrix, is_symmetric

    return run_job(job, topology.size, progress)


def _diffuse(topology: Topology, options: GdcOptions, executor: Executor) -> RowBlock:
    """Return the kept entries of the diffusion's rows, or its columns, in the topology's order."""
    keep = options.keep
    size = topology.num_nodes
    pusher, diffusion, scale = _as_walk(topology, options)
    # A threshold of zero keeps all that a node reaches, however little arrives there.
    row_filter = RowFilter(keep.k if any(keep) else size, max(keep.threshold, LEAST_VALUE), scale)
    # In the topology's order, one source finds in the cache what the last one read.
    queries = Queries(np.arange(size, dtype=np.uint32))
    eps = options.eps or _tolerance(topology, options, diffusion, scale)
    task = with_hubs(pusher, PushTask(queries, diffusion, eps, row_filter), executor)
    found = pushed_rows(pusher, task, executor)
    if keep.avg_degree:
        count = int(keep.avg_degree * size)
        require_room_for_edges(min(count, size * size), _KEEP_FEWER)
        return concatenate(_keep_largest(found, count, row_filter))
    pieces = []
    count = 0
    for rows in found:
        pieces.append(rows)
        count += rows.values.size
        require_room_for_edges(2 * count, _KEEP_FEWER)
    return concatenate(pieces)


def _tolerance(
    topology: Topology, options: GdcOptions, diffusion: Diffusion, scale: Array
) -> float:
    """By default, leave out a fixed share of the smallest entry that is likely to be kept."""
    keep = options.keep
    size = max(topology.num_nodes, 1)
    mass = 1.0 if isinstance(diffusion, PageRank) else float(np.abs(diffusion).sum())
    if not any(keep) or not options.normalization_in:
        # Without normalisation, the entries of one row may be far below those of the largest.
        eps = min(_EPS_FOR_ALL * mass, (keep.threshold or np.inf) / scale.max(initial=1) / 100)
    elif keep.threshold:
        eps = min(keep.threshold * _EPS_PER_THRESHOLD, _LOOSEST_EPS * mass)
    else:
        eps_of_count = EPS_TIMES_COUNT / min(keep.k or keep.avg_degree, size)
        eps = mass * min(eps_of_count, _LOOSEST_EPS)
    return eps / max(topology.num_entries / size / _SPARSE_DEGREE, 1)


def _as_walk(topology: Topology, options: GdcOptions) -> tuple[Pusher, Diffusion, Array]:
    """Return the walk, its diffusion and the scale that give the rows, or the columns, of S.

    GDC's transition matrix has the sources as rows. The rows of D⁻¹A and the columns of A D⁻¹ are
    those of a walk. All else is such a walk's matrix, or its transpose, between powers of D.
    """
    normalization = options.normalization_in
    by_column = options.by_column
    loops = topology.loops + options.self_loop_weight
    if normalization is None:
        growth = _growth_of(topology, loops)
        diffusion, factor = _over_growth(options, growth)
        matrix = topology.matrix if by_column else topology.transposed
        pusher = Pusher(matrix, growth - loops, loops, topology.order)
        return pusher, diffusion, np.full(loops.size, factor)
    leaving = out_degree(topology) if normalization == "row" else topology.degree
    incoming = topology.matrix
    check_invertible(leaving + loops, topology.order)
    if normalization == "sym" and (unreached := (leaving + loops == 0)[incoming.indices]).any():
        # PyG's D^-½ is zero where the degree is, which removes the edges out of such a node.
        weights = np.where(unreached, 0.0, csr.with_weights(incoming).weights)
        copy = Csr(incoming.indptr.copy(), incoming.indices.copy(), weights)
        incoming = csr.strip_loops(copy)[0]
    matrix = incoming if by_column else csr.transpose(incoming, topology.num_nodes)
    exponent = 0.5 if normalization == "sym" else float(by_column == (normalization == "row"))
    pusher = Pusher(matrix, leaving, loops, topology.order, exponent)
    return pusher, options.diffusion, pusher.walk.scale


def _growth_of(topology: Topology, loops: Array) -> float:
    """Return a bound on the spectral radius of A, by Collatz and Wielandt's formula."""
    matrix = csr.to_scipy(topology.matrix)
    x = np.ones(loops.size)
    for _ in range(_PRODUCTS_FOR_GROWTH):
        image = matrix @ x + loops * x
        growth = max(float((image / x).max(initial=0)), MIN_MAGNITUDE)
        # Keeping a share of x keeps it positive, and stops it from swinging on a bipartite graph.
        x = x + image / growth
    return growth


def _over_growth(options: GdcOptions, growth: float) -> tuple[Diffusion, float]:
    """Return the diffusion as a function of A / growth, and a factor on it."""
    diffusion = options.diffusion
    factor = 1.0
    cause = (
        f"'normalization_in' is None, and each power of the adjacency is up to {growth:.3g} times "
        "the last, so the diffusion {}. Set it to 'sym', 'col' or 'row', or scale the weights down."
    )
    if isinstance(diffusion, PageRank):
        alpha = 1 - (1 - diffusion.alpha) * growth
        if alpha <= diffusion.alpha / 100:
            raise ValueError(cause.format("may diverge"))
        return PageRank(alpha, restarts=False), diffusion.alpha / alpha
    with np.errstate(over="ignore", invalid="ignore"):
        if options.t is None:
            diffusion = diffusion * growth ** np.arange(diffusion.size)
        else:
            t = options.t * growth
            diffusion = _heat_coefficients(min(t, _MOST_TERMS))
            factor = np.exp(t - options.t) if t < _MOST_TERMS else np.inf
    if not factor * np.abs(diffusion).max() < MAX_MAGNITUDE:
        raise ValueError(cause.format("overflows"))
    return diffusion, float(factor)


def _filtered(rows: RowBlock, keep: Array) -> RowBlock:
    kept = np.flatnonzero(keep)
    ends = rows.lengths.cumsum()
    lengths = kept.searchsorted(ends) - kept.searchsorted(ends - rows.lengths)
    return RowBlock(lengths, rows.columns[kept], rows.values[kept])


def _trim(pieces: list[RowBlock], count: int) -> float:
    """Leave the `count` largest entries, the earlier among equals, and return the least."""
    values = np.concatenate([rows.values for rows in pieces])
    values.partition(values.size - count)
    least = values[-count]
    ties = int(np.count_nonzero(values[-count:] == least))
    for i, rows in enumerate(pieces):
        keep = rows.values > least
        tied = np.flatnonzero(rows.values == least)[:ties]
        keep[tied] = True
        ties -= tied.size
        pieces[i] = _filtered(rows, keep)
    return float(least)


def _keep_largest(pieces: Iterable[RowBlock], count: int, row_filter: RowFilter) -> list[RowBlock]:
    """Keep the `count` largest of all entries, raising the floor of the rows yet to come."""
    kept = []
    size = 0
    for rows in pieces:
        kept.append(rows)
        size += rows.values.size
        if size > count + count // 4:
            row_filter.floor = math.nextafter(_trim(kept, count), math.inf)
            size = count
    if size > count:
        _trim(kept, count)
    return kept


def _adjacency(rows: RowBlock, ids: Array, by_column: bool) -> Csr:
    """Put the pushed rows or columns into the user's order. Each copy frees the one before."""
    matrix = csr.group_by_row(rows.columns, ids.repeat(rows.lengths), rows.values, ids.size)
    del rows
    # A transposition sorts each row.
    for _ in range(1 + by_column):
        matrix = csr.transpose(matrix, ids.size)
    return matrix


def _should_be_symmetric(topology: Topology, options: GdcOptions) -> bool:
    """Whether the exact result is symmetric. The pushes from an edge's two ends differ a little."""
    if options.keep.k or not {options.normalization_in, options.normalization_out} <= {"sym", None}:
        return False
    # Rows are compared in sorted form, which the topology's order of nodes need not keep.
    mirror = csr.transpose(topology.matrix, topology.num_nodes)
    _, faults = csr.symmetrise(csr.transpose(mirror, topology.num_nodes), mirror, _SYMMETRY_RTOL)
    return not (faults.one_way or faults.unequal)


def _symmetrised(matrix: Csr, most: int) -> Csr:
    """Give both directions of an edge their mean, and keep at `most` entries unless that is 0."""
    size = matrix.indptr.size - 1
    matrix, _ = csr.symmetrise(matrix, csr.transpose(matrix, size), np.inf)
    if not 0 < most < matrix.indices.size:
        return matrix
    sources = csr.row_of_entries(matrix)
    upper = np.flatnonzero(sources <= matrix.indices)
    upper = upper[np.argsort(-matrix.weights[upper], kind="stable")]
    counts = 1 + (sources[upper] < matrix.indices[upper])
    matrix.weights[upper[counts.cumsum() > most]] = 0.0
    kept = (matrix.weights > 0) & (csr.transpose(matrix, size).weights > 0)
    return csr.group_by_row(sources[kept], matrix.indices[kept], matrix.weights[kept], size)


def _normalize(matrix: Csr, normalization: str | None) -> None:
    """Normalise in place, as `GDC.transition_matrix` does."""
    if normalization is None:
        return
    _, targets, weights = matrix
    ends = csr.row_of_entries(matrix) if normalization == "row" else targets
    degree = np.bincount(ends, weights, matrix.indptr.size - 1)
    power = -0.5 if normalization == "sym" else -1.0
    factor = np.power(degree, power, out=np.zeros(degree.size), where=degree > 0)
    of_entries = factor[ends]
    if normalization == "sym":
        # The product of the two factors is the same for both directions of an edge.
        of_entries *= factor[csr.row_of_entries(matrix)]
    weights *= of_entries

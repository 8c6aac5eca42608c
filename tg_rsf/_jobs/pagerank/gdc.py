"""Graph diffusion convolution: normalise, diffuse, sparsify and normalise again."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array, Csr
from ..._runtime.executor import Executor, run_job
from . import unnormalised
from .checks import check_invertible, require_room_for_edges
from .gdc_checks import GdcOptions
from .hubs import with_hubs
from .push import (
    LEAST_VALUE,
    PageRank,
    Pusher,
    Rows,
    Selection,
    Task,
    concatenate,
    from_each,
    out_degree,
)

# Weights in float32 that were computed for each direction differ by less than this share.
_SYMMETRY_RTOL = 1e-5
_KEEP_FEWER = "Keep fewer in 'sparsification_kwargs'."


def rewire(topology: Topology, options: GdcOptions, progress: bool) -> Csr:
    """Return the new adjacency matrix, with the sources as sorted rows in the user's order."""

    def job(executor: Executor) -> Csr:
        matrix = _adjacency(
            _diffuse(topology, options, executor), topology.order, options.by_column
        )
        if _should_be_symmetric(topology, options):
            matrix = _symmetrised(matrix, int(options.keep.avg_degree * topology.num_nodes))
        _normalize(matrix, options.normalization_out)
        return matrix

    return run_job(job, topology.size, progress)


def _diffuse(topology: Topology, options: GdcOptions, executor: Executor) -> Rows:
    """Push from every node, and keep the entries that the options ask for."""
    keep, size = options.keep, topology.num_nodes
    # A threshold of zero keeps all that a node reaches, however little arrives there.
    selection = Selection(keep.k if any(keep) else size, max(keep.threshold, LEAST_VALUE))
    found = _rows(topology, options, selection, executor)
    if keep.avg_degree:
        count = int(keep.avg_degree * size)
        require_room_for_edges(min(count, size * size), _KEEP_FEWER)
        return concatenate(_keep_largest(found, count, selection))
    pieces, count = [], 0
    for rows in found:
        pieces.append(rows)
        count += rows.values.size
        require_room_for_edges(2 * count, _KEEP_FEWER)
    return concatenate(pieces)


def _rows(
    topology: Topology, options: GdcOptions, selection: Selection, executor: Executor
) -> Iterator[Rows]:
    """Yield the rows of the diffusion, or its columns, in the topology's order."""
    loops, size, factor = topology.loops + options.self_loop_weight, topology.num_nodes, 1.0
    if options.normalization_in:
        pusher = _pusher(topology, loops, options)
        selection.scale = pusher.walk.scale
    else:
        growth = unnormalised.growth_of(topology, loops)
        if (rescaled := unnormalised.over_growth(options, growth)) is None:
            return iter([unnormalised.inverse_rows(topology, loops, options, selection)])
        options, factor = options._replace(diffusion=rescaled[0]), rescaled[1]
        matrix = topology.matrix if options.by_column else topology.transposed
        pusher = Pusher(matrix, growth - loops, loops, topology.order)
        selection.scale = np.full(size, factor)
    # In the topology's order, one source finds in the cache what the last one read.
    sources, eps = np.arange(size, dtype=np.uint32), _tolerance(topology, options, factor)
    task = Task(from_each(sources), options.diffusion, eps, selection)
    return pusher.rows(with_hubs(pusher, task, executor), executor)


def _tolerance(topology: Topology, options: GdcOptions, factor: float) -> float:
    """By default, leave out a fixed share of the smallest entry that is likely to be kept."""
    keep, diffusion, size = options.keep, options.diffusion, max(topology.num_nodes, 1)
    mass = 1.0 if isinstance(diffusion, PageRank) else float(np.abs(diffusion).sum())
    if not any(keep) or not options.normalization_in:
        # Without normalisation, the entries of one row may be far below those of the largest.
        eps = min(tuning.GDC_EPS_FOR_ALL * mass, (keep.threshold or np.inf) / factor / 100)
    elif keep.threshold:
        eps = min(keep.threshold * tuning.GDC_EPS_PER_THRESHOLD, tuning.GDC_LOOSEST_EPS * mass)
    else:
        eps_of_count = tuning.PUSH_EPS_TIMES_COUNT / min(keep.k or keep.avg_degree, size)
        eps = mass * min(eps_of_count, tuning.GDC_LOOSEST_EPS)
    return options.eps or eps / max(topology.num_entries / size / tuning.GDC_SPARSE_DEGREE, 1)


def _pusher(topology: Topology, loops: Array, options: GdcOptions) -> Pusher:
    """Return what gives the rows, or the columns, of a function of GDC's transition matrix T.

    T has the sources as rows. The rows of D⁻¹A and the columns of A D⁻¹ are those of a walk. All
    else is such a walk's matrix, or its transpose, between powers of D.
    """
    normalization, by_column = options.normalization_in, options.by_column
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
    return Pusher(matrix, leaving, loops, topology.order, exponent)


def _filtered(rows: Rows, keep: Array) -> Rows:
    kept, ends = np.flatnonzero(keep), rows.lengths.cumsum()
    lengths = kept.searchsorted(ends) - kept.searchsorted(ends - rows.lengths)
    return Rows(lengths, rows.columns[kept], rows.values[kept])


def _trim(pieces: list[Rows], count: int) -> float:
    """Leave the `count` largest entries, the earlier among equals, and return the least."""
    values = np.concatenate([rows.values for rows in pieces])
    values.partition(values.size - count)
    least = values[-count]
    ties = int(np.count_nonzero(values[-count:] == least))
    for i, rows in enumerate(pieces):
        keep, tied = rows.values > least, np.flatnonzero(rows.values == least)[:ties]
        keep[tied], ties = True, ties - tied.size
        pieces[i] = _filtered(rows, keep)
    return float(least)


def _keep_largest(pieces: Iterable[Rows], count: int, selection: Selection) -> list[Rows]:
    """Keep the `count` largest of all entries, raising the floor of the rows yet to come."""
    kept, size = [], 0
    for rows in pieces:
        kept.append(rows)
        size += rows.values.size
        if size > count + count // 4:
            selection.floor, size = math.nextafter(_trim(kept, count), math.inf), count
    if size > count:
        _trim(kept, count)
    return kept


def _adjacency(rows: Rows, ids: Array, by_column: bool) -> Csr:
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

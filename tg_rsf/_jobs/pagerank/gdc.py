"""Graph diffusion convolution: normalise, diffuse, sparsify and normalise again."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime import tuning
from ..._runtime.arrays import Array
from ..._runtime.executor import Executor, run_job
from .checks import check_invertible, require_room_for_edges
from .gdc_checks import GdcOptions
from .push import LEAST_VALUE, PageRank, Pusher, Rows, Selection, concatenate, out_degree

_KEEP_FEWER = "Keep fewer in 'sparsification_kwargs'."


def rewire(topology: Topology, options: GdcOptions, progress: bool) -> csr_array:
    """Return the new adjacency matrix, with the sources as sorted rows in the user's order."""

    def job(executor: Executor) -> csr_array:
        matrix = _adjacency(_diffuse(topology, options, executor), topology.rank, options.by_column)
        _normalize(matrix, options.normalization_out)
        return matrix

    return run_job(job, topology.size, progress)


def _diffuse(topology: Topology, options: GdcOptions, executor: Executor) -> Rows:
    """Push from every node, and keep the entries that the options ask for."""
    keep, size, eps = options.keep, topology.num_nodes, _tolerance(topology, options)
    selection = Selection(keep.k, max(keep.threshold, LEAST_VALUE))
    # In the topology's order, one source finds in the cache what the last one read.
    sources = np.arange(size, dtype=np.uint32)
    found = _pusher(topology, options).rows(sources, options.diffusion, eps, selection, executor)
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


def _tolerance(topology: Topology, options: GdcOptions) -> float:
    """By default, leave out a fixed share of the smallest entry that is likely to be kept."""
    keep, diffusion, size = options.keep, options.diffusion, max(topology.num_nodes, 1)
    mass = 1.0 if isinstance(diffusion, PageRank) else float(np.abs(diffusion).sum())
    if keep.threshold:
        eps = min(keep.threshold * tuning.GDC_EPS_PER_THRESHOLD, tuning.GDC_LOOSEST_EPS * mass)
    else:
        eps_of_count = tuning.PUSH_EPS_TIMES_COUNT / min(keep.k or keep.avg_degree, size)
        eps = mass * min(eps_of_count, tuning.GDC_LOOSEST_EPS)
    return options.eps or eps / max(topology.num_entries / size / tuning.GDC_SPARSE_DEGREE, 1)


def _pusher(topology: Topology, options: GdcOptions) -> Pusher:
    """Return what gives the rows, or the columns, of a function of GDC's transition matrix T.

    T has the sources as rows. The rows of D⁻¹A and the columns of A D⁻¹ are those of a walk. All
    else is such a walk's matrix, or its transpose, between powers of D.
    """
    normalization, by_column = options.normalization_in, options.by_column
    leaving = out_degree(topology) if normalization == "row" else topology.degree
    loops, incoming = topology.loops + options.self_loop_weight, topology.matrix
    check_invertible(leaving + loops, topology.order)
    if normalization == "sym" and (unreached := (leaving + loops == 0)[incoming.indices]).any():
        # PyG's D^-½ is zero where the degree is, which removes the edges out of such a node.
        weights = np.where(unreached, 0.0, csr.with_weights(incoming).weights)
        copy = csr.Csr(incoming.indptr.copy(), incoming.indices.copy(), weights)
        incoming = csr.strip_loops(copy)[0]
    matrix = incoming if by_column else csr.transpose(incoming, topology.num_nodes)
    exponent = 0.5 if normalization == "sym" else float(by_column == (normalization == "row"))
    return Pusher(matrix, leaving, loops, topology.order, exponent)


def _filtered(rows: Rows, keep: Array) -> Rows:
    before = np.concatenate([[0], keep.cumsum()])
    lengths = np.diff(before[rows.lengths.cumsum()], prepend=0)
    return Rows(lengths, rows.columns[keep], rows.values[keep])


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


def _adjacency(rows: Rows, rank: Array, by_column: bool) -> csr_array:
    """Put the pushed rows or columns into the user's order. Each copy frees the one before."""
    kind = np.int32 if rows.values.size < 2**31 else np.int64
    indptr = np.concatenate([[0], rows.lengths.cumsum()]).astype(kind)
    matrix = csr_array((rows.values, rows.columns.view(np.int32), indptr), (rank.size, rank.size))
    del rows
    matrix = matrix[rank.view(np.int32)]
    if by_column:
        return matrix.T.tocsr()
    matrix.sort_indices()
    return matrix


def _normalize(matrix: csr_array, normalization: str | None) -> None:
    """Normalise in place, as `GDC.transition_matrix` does."""
    if normalization is None:
        return
    ones = np.ones(matrix.shape[0])
    degree = matrix @ ones if normalization == "row" else ones @ matrix
    power = -0.5 if normalization == "sym" else -1.0
    factor = np.power(degree, power, out=np.zeros_like(ones), where=degree > 0)
    if normalization != "col":
        matrix.data *= factor.repeat(np.diff(matrix.indptr))
    if normalization != "row":
        matrix.data *= factor[matrix.indices]

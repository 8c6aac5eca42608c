"""Graph diffusion convolution: normalise, diffuse, sparsify and normalise again."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from ..._problem import csr
from ..._problem.topology import Topology
from ..._runtime.arrays import Array
from ..diffusion import poisson_probabilities
from .push import Pusher, Rows, Selection, out_degree


def heat_coefficients(t: float) -> Array:
    """Those of the walk's powers, up to where they no longer count."""
    return poisson_probabilities(t, np.arange(math.ceil(t + 8 * math.sqrt(t) + 16)))


def degrees(topology: Topology, normalization: str) -> Array:
    """Without the loops: the outgoing weights for "row", and otherwise the incoming ones."""
    return out_degree(topology) if normalization == "row" else topology.degree


def gdc_pusher(topology: Topology, loops: Array, normalization: str, by_column: bool) -> Pusher:
    """What gives the rows, or the columns, of a function of GDC's transition matrix T.

    T has the sources as rows. The rows of D⁻¹A and the columns of A D⁻¹ are those of a walk. All
    else is such a walk's matrix, or its transpose, between powers of D.
    """
    leaving, incoming = degrees(topology, normalization), topology.matrix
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


def keep_largest(pieces: Iterable[Rows], count: int, selection: Selection) -> list[Rows]:
    """The `count` largest of all entries. It raises the floor of the rows that are yet to come."""
    kept, size = [], 0
    for rows in pieces:
        kept.append(rows)
        size += rows.values.size
        if size > count + count // 4:
            selection.floor, size = math.nextafter(_trim(kept, count), math.inf), count
    if size > count:
        _trim(kept, count)
    return kept


def adjacency(rows: Rows, rank: Array, by_column: bool) -> csr_array:
    """The matrix with sorted rows in the user's order, from its lines in the topology's."""
    kind = np.int32 if rows.values.size < 2**31 else np.int64
    indptr = np.concatenate([[0], rows.lengths.cumsum()]).astype(kind)
    parts = rows.values, rows.columns.view(np.int32), indptr
    del rows
    matrix = csr_array(parts, (rank.size, rank.size))
    del parts
    matrix = matrix[rank.view(np.int32)]
    if by_column:
        return matrix.T.tocsr()
    matrix.sort_indices()
    return matrix


def normalize(matrix: csr_array, normalization: str | None) -> None:
    """In place, as `GDC.transition_matrix` does."""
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

"""What the push's kernels read and write. Nodes are numbered in the topology's order."""

from typing import NamedTuple

from ...._runtime.arrays import Array

# This keeps the residual of a node that was reached above zero, which is how such a node is known.
TRACE = 1e-300
# The columns of `Scratch.state`: a node's residual, and the multiple of eps that it is pushed at.
# They share a cache line. A hub with rows of its own has an infinite threshold.
RESIDUAL, THRESHOLD = range(2)
# The entries of `Scratch.cursor`, from which a paused row goes on: the nodes reached, the work
# done, PageRank's tolerance and the share of its mass that no dead end took, and a series' next
# power and the nodes that hold mass for it. Between rows, `REACHED` is zero.
REACHED, WORK, EPS, KEPT, POWER, HOLDERS = range(6)
CURSOR_WIDTH = 6


class Transitions(NamedTuple):
    """A walk that takes entry e of row u with the chance `weights[e] * inverse_degree[u]`.

    It takes u's loop with the chance `1 - leave_prob[u]`. The results from s are divided by
    `scale[s]`, and its tolerance by `tightening[s]`. An empty array stands for ones.
    """

    indptr: Array
    indices: Array
    weights: Array
    inverse_degree: Array
    leave_prob: Array
    scale: Array
    tightening: Array


class Queries(NamedTuple):
    """For each row of the result, its seeds with their masses, and the nodes that it leaves out.

    Both are sparse rows. If `seed_ptr` is empty, row i has the one seed `seeds[i]`, and if
    `excluded_ptr` is, no row leaves out any node.
    """

    seeds: Array
    seed_ptr: Array
    masses: Array
    excluded: Array
    excluded_ptr: Array


class Ranking(NamedTuple):
    """Keep a row's entries of at least `floor`, and of those the `top_k` largest, unless that is 0.

    Node v is reported as `ids[v]`, and its entry is multiplied by `scale[v]`, if there is a scale.
    A node whose scale is zero is never kept.
    """

    top_k: int
    floor: float
    ids: Array
    scale: Array


class Settling(NamedTuple):
    """What proves that a ranking has settled. If the arrays are empty, no proof is sought.

    When no node holds more than eps times its threshold, v's score lacks at most
    `eps * lack[v]`. `by_lack` lists the nodes by that, scaled, with the largest first. After
    `patience` units of work, a row whose last score is at least `solvable` is left to a solver.
    """

    lack: Array
    by_lack: Array
    patience: int
    solvable: float
    largest_scale: float


class Hubs(NamedTuple):
    """Nodes that are never pushed, because what becomes of their mass was worked out beforehand.

    `rows[c]` holds the scaled scores that a unit of mass gives, `order[c]` the nodes by those with
    the largest first, and `lost[c]` the share that dead ends take. For PageRank a hub has one
    such row. For a series it has one for each power at which the mass can arrive.
    """

    nodes: Array
    rows: Array
    order: Array
    lost: Array


class Scratch(NamedTuple):
    """One thread's memory. Between rows, the residuals, `score`, `marks` and `hub_mass` are zero.

    `touched` lists the nodes reached, and `amounts` follows a list of nodes. Finished rows go
    into `columns` and `values`.
    """

    state: Array
    score: Array
    marks: Array
    touched: Array
    queue: Array
    next_queue: Array
    amounts: Array
    hub_mass: Array
    cursor: Array
    columns: Array
    values: Array

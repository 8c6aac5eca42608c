"""Walks from a source, which gather what a backward push from the target left unspread."""

import numpy as np

from ...._runtime.arrays import Array, i64, u64
from ...._runtime.hashing import scramble
from ...._runtime.jit import kernel
from ...._sampling.kernels.arrows import Walk, choose, follow
from .push import begin, clear, spread
from .records import RESIDUAL, Queries, Ranking, Scratch, Transitions


@kernel
def score_pairs(
    backward: Transitions,
    scratch: Scratch,
    targets: Queries,
    ranking: Ranking,
    forward: Walk,
    worth: Array,
    walkers: Array,
    shares: Array,
    alpha: float,
    eps: float,
    sources: Array,
    first: int,
    out: Array,
) -> None:
    """Score the pairs from `first` on, in which equal targets stand together and share a push.

    A push from t leaves π(s, t) = p(s) + Σ π(s, w) r(w). At step k, `walkers[k]` walks from s
    estimate that sum, each with the weight `shares[k]`, where a unit of mass at w counts
    `worth[w]`. Walks take their steps in turns, so that they wait for memory at the same time.
    """
    ids, positions, scale = ranking.ids, scratch.columns, backward.scale
    for i in range(first, first + out.size):
        source, target = sources[i], targets.seeds[i]
        if i == first or target != targets.seeds[i - 1]:
            clear(scratch, targets, i)
            begin(backward, scratch, targets, i, eps)
            spread(backward, scratch, ranking, alpha, False, i64(np.iinfo(np.int64).max))
        key = scramble(u64(ids[source]) << u64(32) | u64(ids[target]))
        total, draws = scratch.score[source] * scale[source], 0
        for j in range(walkers[0]):
            positions[j] = source
        for k in range(walkers.size):
            gathered = 0.0
            for j in range(u64(walkers[k])):
                node = positions[j]
                gathered += scratch.state[node, RESIDUAL] * worth[node]
                positions[j] = follow(forward, node, choose(forward, key, node, draws + i64(j)))
            total, draws = total + shares[k] * gathered, draws + walkers[k]
        out[i - first] = total / scale[target]
    clear(scratch, targets, first)

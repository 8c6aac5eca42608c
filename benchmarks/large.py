"""Graphs beyond the caches, with shuffled ids: one in communities, and one without any."""

from functools import partial
from typing import Any

import peers
import scipy.sparse
import torch
from harness import (
    best_times,
    community_graph,
    edge_index_of,
    gaussian,
    loss_below,
    print_table,
    relative_error,
    run_parts,
    sampling_anew,
    torch_csr,
)

import tg_rsf

NODES, ALPHA = 1_200_000, 0.1
# The share of the edges that ignore the communities.
MIXING = {"communities": 0.15, "no communities": 1.0}


def our_times(label: str) -> list[Any]:
    matrix = community_graph(NODES, mixing=MIXING[label])
    edge_index, x = edge_index_of(matrix), gaussian(matrix.shape[0], 128)
    build = partial(tg_rsf.Graph, edge_index, num_nodes=len(x))
    graph, smooth = build(), partial(tg_rsf.smooth, x, alpha=ALPHA, progress=False)
    part = smooth(graph, seed=0)[:, :4].clone()
    error = relative_error(part, tg_rsf.exact(x[:, :4], graph, alpha=ALPHA, tol=1e-4))
    jobs = {
        "build": build,
        "prepared": sampling_anew(smooth, graph),
        "raw": sampling_anew(smooth, edge_index),
        "hops": partial(tg_rsf.diffuse, x, graph, hops=3, progress=False),
    }
    return [label, *best_times(jobs, 2).values(), 100 * error]


def seconds() -> None:
    header = ["graph", "`Graph`", "`smooth` on it", "from `edge_index`", "three hops", "error, %"]
    print_table("Seconds for 128 columns, on one thread", header, list(map(our_times, MIXING)))


def heat(label: str) -> list[Any]:
    matrix = community_graph(NODES, mixing=MIXING[label])
    x = gaussian(matrix.shape[0], 32)
    graph = tg_rsf.Graph(edge_index_of(matrix), num_nodes=len(x))
    smooth = partial(tg_rsf.smooth, x, graph, alpha=ALPHA, progress=False)
    truth = tg_rsf.exact(x, graph, alpha=ALPHA, tol=1e-4, progress=False)
    error, normalised = relative_error(smooth(seed=0), truth), peers.normalised(matrix)
    shifted = scipy.sparse.eye_array(len(x)) - (1 - ALPHA) * normalised
    jobs = {"ours": sampling_anew(smooth)}
    for method, operator in (peers.chebyshev, normalised), (peers.conjugate_gradients, shifted):
        iteration = partial(method, torch_csr(operator), x, ALPHA)
        products = len(peers.errors_until(iteration, truth, error))
        jobs[method.__name__] = peers.at_its_best(iteration, products)
    ours, *theirs = best_times(jobs, 2).values()
    return [label, 100 * error, ours, *(loss_below(1, each / ours) for each in theirs)]


def race() -> None:
    header = ["graph", "error, %", "`smooth`, seconds", "Chebyshev", "conjugate gradients"]
    title = f"Times faster than each peer, for 32 columns on {torch.get_num_threads()} thread"
    print_table(title, header, list(map(heat, MIXING)))


if __name__ == "__main__":
    run_parts(__doc__, seconds, race)

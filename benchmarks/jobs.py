"""The time of each main job, by public calls that every release has. `run.py compare` uses it."""

from functools import partial
from typing import Any

import torch
from harness import (
    best_times,
    edge_index_of,
    gaussian,
    grid_graph,
    named_graph,
    print_table,
    random_graph,
    run_parts,
    sampling_anew,
)
from torch_geometric.data import Data

import tg_rsf


def report(title: str, jobs: dict[str, Any]) -> None:
    # Each job's first call loads its kernels, which moves neither the least time nor the median.
    rows = [[name, 1e3 * seconds] for name, seconds in best_times(jobs, 15).items()]
    print_table(title, ["job", "ms"], rows)


def smoothing() -> None:
    label, matrix = named_graph("astroph")
    edge_index, graph, grid = edge_index_of(matrix), tg_rsf.Graph(matrix), grid_graph(200)
    x, signal = gaussian(graph.num_nodes, 64), gaussian(grid.shape[0]).double()
    one_way = tg_rsf.Graph(edge_index[:, ::2], num_nodes=len(x), directed=True)
    small = Data(x=gaussian(20, 7), edge_index=edge_index_of(random_graph(20, 1.2)))
    transform = tg_rsf.transforms.RSFPropagate(alpha=0.1)
    layer = tg_rsf.nn.RSFPropagate(alpha=0.1, cached=True)
    learned, known = x[:, :16].clone().requires_grad_(), torch.arange(len(x)) % 10 == 0
    jobs = {
        "Graph": partial(tg_rsf.Graph, edge_index),
        "smooth": sampling_anew(tg_rsf.smooth, x, graph, alpha=0.1),
        "smooth from edge_index": partial(tg_rsf.smooth, x, edge_index, alpha=0.1),
        "smooth, alpha = 0.01": sampling_anew(tg_rsf.smooth, x, graph, alpha=0.01),
        "smooth, one column, q = 1": sampling_anew(tg_rsf.smooth, x[:, 0].clone(), graph, q=1.0),
        "smooth, directed": sampling_anew(tg_rsf.smooth, x, one_way, alpha=0.1),
        "smooth, tol = 1e-4": partial(tg_rsf.smooth, x, graph, alpha=0.1, tol=1e-4),
        "smooth on a grid, q = 1e-6": partial(tg_rsf.smooth, signal, grid, q=1e-6, tol=1e-6),
        "100 graphs of 20 nodes": lambda: [transform(small) for _ in range(100)],
        "layer, both passes": lambda: layer(learned, edge_index).square().sum().backward(),
        "estimate": sampling_anew(tg_rsf.estimate, learned.detach(), graph, alpha=0.1),
        "interpolate": partial(tg_rsf.interpolate, learned.detach(), known, graph, fill_value=0.0),
        "diffuse": partial(tg_rsf.diffuse, x, graph, hops=3),
    }
    report(f"Smoothing on {label}", jobs)


def others() -> None:
    label, matrix = named_graph("pubmed")
    edge_index, graph = edge_index_of(matrix), tg_rsf.Graph(matrix)
    ids = torch.arange(graph.num_nodes)
    labels = partial(tg_rsf.nn.RSFLabelPropagation(), ids % 7, edge_index, ids % 20 == 0)
    jobs = {
        "label propagation": labels,
        "pagerank": partial(tg_rsf.pagerank, graph, sources=ids[:200], top_k=32),
        "sample_rows": sampling_anew(tg_rsf.sample_rows, graph, nodes=ids[:1024], alpha=0.1),
        "sample_forests": sampling_anew(tg_rsf.sample_forests, graph, q=1.0, num_forests=16),
        "diagonal": sampling_anew(tg_rsf.diagonal, graph, q=1.0),
        "resistance": sampling_anew(tg_rsf.resistance, edge_index),
    }
    report(f"Other jobs on {label}", jobs)


if __name__ == "__main__":
    run_parts(__doc__, smoothing, others)

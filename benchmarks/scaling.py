"""Peak memory, and how time and memory grow with the graph."""

from functools import partial

import numpy as np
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
    sized,
    traced,
)

import tg_rsf


def memory() -> None:
    torch.set_num_threads(2)
    rows, counts = [], (4, 16, 128)
    for label, matrix in [named_graph("cnr2000"), ("600 × 600 grid", grid_graph(600))]:
        graph = tg_rsf.Graph(matrix)
        for columns in (1, 8, 32, 128):
            x = gaussian(graph.num_nodes, columns)
            smooth = partial(tg_rsf.smooth, x, graph, alpha=0.1, progress=False)
            peaks = []
            for count in counts:
                # Each choice of options has a set-up, which the Graph keeps.
                tg_rsf.smooth(x[:, 0], graph, alpha=0.1, num_forests=count, progress=False)
                peaks.append(traced(partial(smooth, num_forests=count))[0])
            extra = ((peak - x.nbytes) / graph.num_nodes for peak in peaks)
            rows.append([label, columns, 4 * columns, *extra])
    header = ["graph", "columns", "one copy of x", *(f"{count} forests" for count in counts)]
    print_table("Peak bytes a node beyond input, output and graph, on two threads", header, rows)


def growth() -> None:
    rows = []
    for size in sized((10**5, 10**6, 10**7), [1000]):
        matrix, x = random_graph(size).astype(np.float32), gaussian(size, 32)
        build = partial(tg_rsf.Graph, edge_index_of(matrix), num_nodes=size)
        if size == 10**5:
            tg_rsf.smooth(x, build(), alpha=0.1)
        build_peak, built, graph = traced(build)
        smooth = partial(tg_rsf.smooth, edge_index=graph, alpha=0.1, progress=False)
        prepared = traced(partial(smooth, x))[1]
        peak = traced(partial(smooth, x))[0]
        jobs = {
            "build": build,
            "narrow": partial(smooth, x[:, :16].contiguous()),
            "smooth": partial(smooth, x),
            "product": partial(matrix.dot, x.numpy()),
        }
        seconds = best_times(jobs, 7 if size < 10**7 else 2)
        times = (1e6 * each / size for each in seconds.values())
        kept = built + prepared - x.nbytes
        sizes = (each / size for each in (build_peak, kept, peak - x.nbytes))
        rows.append([f"{size:,}", *times, seconds["smooth"] / seconds["product"], *sizes])
    header = ["nodes", "Graph, µs", "smooth of 16, µs", "smooth, µs", "SciPy's product, µs"]
    header += ["smooth, in products", "Graph, peak bytes", "kept", "smooth, peak bytes"]
    print_table("For each node of a random graph with ten edges a node; 32 columns", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, memory, growth)

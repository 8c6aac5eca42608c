"""What a call costs at each size of graph, in time and in memory."""

import tracemalloc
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
    timed,
    traced,
)
from torch import Tensor

import tg_rsf


def first_calls(x: Tensor, edge_index: Tensor) -> dict[str, float]:
    """The seconds of each job on a new Graph, and its megabytes if memory is being traced."""
    smooth = partial(tg_rsf.smooth, x, alpha=0.1, progress=False)
    building, graph = timed(partial(tg_rsf.Graph, edge_index, num_nodes=len(x)))
    graph_bytes = tracemalloc.get_traced_memory()[0]
    first = timed(partial(smooth, graph))[0]
    kept, peak = tracemalloc.get_traced_memory()
    hops = partial(tg_rsf.diffuse, x, graph, hops=3, progress=False)
    layer, ids = tg_rsf.nn.RSFLabelPropagation(progress=False), torch.arange(len(x))
    labels = partial(layer, ids % 8, graph, ids % 101 == 0)
    return {
        "`smooth` from `edge_index`, seconds": building + first,
        "of which to build the `Graph`, seconds": building,
        "`smooth` again on that `Graph`, seconds": timed(partial(smooth, graph))[0],
        "`diffuse(hops=3)` on it, seconds": timed(hops)[0],
        "label propagation of 8 classes on it, seconds": timed(labels)[0],
        "your `x` and `edge_index`, MB": (x.nbytes + edge_index.nbytes) / 1e6,
        "what `smooth` adds at its peak, with its result, MB": peak / 1e6,
        "the `Graph`, MB": graph_bytes / 1e6,
        "what it also keeps for later calls, MB": (kept - graph_bytes) / 1e6,
    }


def costs_at(size: int) -> dict[str, float]:
    edge_index, x = edge_index_of(random_graph(size, 5, tail=2)), gaussian(size, 32)
    # Tracing slows a short call, so the times of smaller graphs come from runs without it. Those
    # also load the kernels, whose memory would otherwise be counted.
    runs = [first_calls(x, edge_index) for _ in range(3 if size < 10**7 else 0)]
    runs.append(traced(partial(first_calls, x, edge_index))[2])
    # The untraced runs report no memory.
    return {name: min(run[name] for run in runs if run[name]) for name in runs[0]}


def expected() -> None:
    torch.set_num_threads(2)
    sizes = sized((10**4, 10**6, 10**7), [1000])
    columns = [costs_at(size) for size in sizes]
    print_table(
        "Random graphs with ten neighbours a node, 32 columns, `alpha=0.1` and two threads",
        ["nodes", *(f"{size:,}" for size in sizes)],
        [[name, *(column[name] for column in columns)] for name in columns[0]],
    )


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
    header = ["graph", "columns", "one copy of `x`", *(f"{count} forests" for count in counts)]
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
    run_parts(__doc__, expected, memory, growth)

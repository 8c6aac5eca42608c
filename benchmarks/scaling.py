"""Peak memory, and how time and memory grow with the graph."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from harness import best_times, gaussian, named_graph, print_table, run_parts

import tg_rsf


def traced(job: Callable[[], Any]) -> tuple[int, int, Any]:
    """The peak and the remaining bytes of NumPy and numba, which make all our large arrays."""
    tracemalloc.start()
    result = job()
    remaining, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak, remaining, result


def memory() -> None:
    torch.set_num_threads(2)
    label, matrix = named_graph("cnr2000")
    graph, rows = tg_rsf.Graph(matrix), []
    for columns in (1, 32, 128):
        x, row = gaussian(graph.num_nodes, columns), []
        tg_rsf.smooth(x, graph, alpha=0.1)
        for count in (4, 16, 64):
            peak, _, _ = traced(partial(tg_rsf.smooth, x, graph, alpha=0.1, num_forests=count))
            row.append((peak - x.nbytes) / graph.num_nodes)
        rows.append([columns, 4 * columns, *row])
    header = ["columns", "one copy of x", "4 forests", "16 forests", "64 forests"]
    print_table(f"Bytes a node beyond input, output and graph: {label}, two threads", header, rows)


def growth() -> None:
    rows = []
    for size in (10**5, 10**6, 10**7):
        edge_index = torch.randint(size, (2, 10 * size), dtype=torch.int32)
        x = gaussian(size, 16)
        build = partial(tg_rsf.Graph, edge_index, num_nodes=size, directed=False)
        if size == 10**5:
            tg_rsf.smooth(x, build(), alpha=0.1)
        found: dict[str, Any] = {}
        build_time = best_times({0: lambda b=build, f=found: f.update(built=traced(b))}, 1)[0]
        build_peak, _, graph = found.pop("built")
        smooth = partial(tg_rsf.smooth, x, graph, alpha=0.1)
        peak, _, _ = traced(smooth)
        smooth_time = best_times({0: smooth}, 3 if size < 10**7 else 1)[0]
        figures = 1e9 * build_time, build_peak, 1e9 * smooth_time, peak
        rows.append([f"{size:,}", *(figure / size for figure in figures)])
    header = ["nodes", "Graph, ns", "Graph, peak bytes", "smooth, ns", "smooth, peak bytes"]
    print_table("For each node of a random graph with ten edges a node; 16 columns", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, memory, growth)

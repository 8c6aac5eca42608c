"""What more threads gain, what the serial share predicts for many, and the race on all of them."""

import os
import threading
from collections.abc import Callable, Iterable
from functools import partial
from statistics import geometric_mean, median
from typing import Any
from unittest.mock import patch

import torch
from harness import (
    best_times,
    community_graph,
    edge_index_of,
    gaussian,
    loss_below,
    named_graph,
    print_table,
    run_parts,
    sampling_anew,
    sized,
    timed,
)
from race import BEST, COLUMNS, run_heat

import tg_rsf
from tg_rsf._runtime.executor import Executor

NODES = 1_200_000
# Two cores are seldom both at their best, so least times would favour one thread.
TURNS = sized(5, 1)


def on(threads: int, job: Callable[[], Any]) -> None:
    torch.set_num_threads(threads)
    job()


def smoothing(graph: tg_rsf.Graph, columns: int) -> Callable[[], Any]:
    x = gaussian(graph.num_nodes, columns)
    return sampling_anew(tg_rsf.smooth, x, graph, alpha=0.1, progress=False)


def gains() -> None:
    edge_index = edge_index_of(community_graph(NODES))
    graph = tg_rsf.Graph(edge_index)
    nodes = torch.arange(graph.num_nodes)
    labels = nodes % 8, graph, nodes % 101 == 0
    jobs = {f"`smooth`, width {count}": smoothing(graph, count) for count in (1, 8, 32, 128)}
    jobs["labels of 8 classes"] = sampling_anew(tg_rsf.label_propagation, *labels, progress=False)
    jobs["building the `Graph`"] = partial(tg_rsf.Graph, edge_index)
    for name in "pubmed", "github":
        label, matrix = named_graph(name)
        jobs |= {f"{label}, width {n}": smoothing(tg_rsf.Graph(matrix), n) for n in (1, 128)}
    rows = []
    for name, job in jobs.items():
        job()
        count = TURNS * (1 if timed(job)[0] > 0.1 else 8)
        turns = [best_times({n: partial(on, n, job) for n in (1, 2, 8)}, 1) for _ in range(count)]
        ratios = (median(each[1] / each[n] for each in turns) for n in (2, 8))
        rows.append([name, median(each[1] for each in turns), *(loss_below(1, r) for r in ratios)])
    print_table(
        f"Median gains over one thread, on {graph.num_nodes:,} nodes in communities unless named",
        ["job", "seconds on one thread", "two threads", "eight threads"],
        rows,
    )


def serial_share() -> None:
    """Cut a call up for many threads, run the pieces on one, and time those that could be shared.

    The time within a shared pass counts as spread over its pieces, or over all threads if it has
    more. A sweep shares its rows in stages, whose waits this does not see.
    """
    job = smoothing(tg_rsf.Graph(community_graph(NODES)), 8)
    job()
    passes: list[tuple[float, int]] = []
    inside = threading.Lock()

    def each(_: Executor, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        pieces = list(items)
        is_outermost = len(pieces) > 1 and inside.acquire(blocking=False)
        seconds, _ = timed(lambda: list(map(function, pieces)))
        if is_outermost:
            passes.append((seconds, len(pieces)))
            inside.release()

    rows = []
    for cores in 16, 64:
        passes.clear()
        with (
            patch.object(Executor, "each", each),
            patch("tg_rsf._runtime.executor.num_cores", return_value=cores),
        ):
            total, _ = timed(partial(on, cores, job))
        serial = total - sum(seconds for seconds, _ in passes)
        shared = sum(seconds / min(pieces, cores) for seconds, pieces in passes)
        rows.append([cores, 100 * serial / total, total / (serial + shared)])
    print_table(
        "A prediction by Amdahl's law for 8 columns there, which ignores the limits of memory",
        ["cores", "serial share, measured, %", "predicted gain"],
        rows,
    )


def race() -> None:
    threads = os.cpu_count() or 1
    torch.set_num_threads(threads)
    graphs = [(*named_graph(name), columns) for name, columns in COLUMNS.items()]
    rows = []
    for alpha in 0.1, 0.01:
        heats = [
            run_heat(label, matrix, gaussian(matrix.shape[0], columns), alpha, 3)
            for label, matrix, columns in graphs
        ]
        ratios = [heat.ratio(BEST) for heat in heats]
        rows.append([alpha, *(loss_below(1, r) for r in [*ratios, geometric_mean(ratios)])])
    print_table(
        f"Times faster than the better of Chebyshev and conjugate gradients, on {threads} threads",
        ["`alpha`", *(label for label, _, _ in graphs), "geometric mean"],
        rows,
    )


if __name__ == "__main__":
    run_parts(__doc__, gains, serial_share, race)

"""What a forest, a Graph, a small graph, a first call and Ctrl-C cost."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
import torch
from harness import (
    DATA,
    best_times,
    edge_index_of,
    gaussian,
    grid_graph,
    named_graph,
    print_table,
    random_graph,
    run_parts,
    sized,
)
from torch_geometric.data import Batch, Data
from torch_geometric.nn import APPNP
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.transforms import SIGN
from torch_geometric.utils import to_torch_csr_tensor

import tg_rsf

FIRST_CALL = """
import time, torch, tg_rsf
ids = torch.arange(50_000)
x, edge_index = torch.randn(50_000, 128), torch.stack([ids, ids.roll(1)])
start = time.perf_counter()
tg_rsf.smooth(x, edge_index, alpha=0.1, directed=False)
print(time.perf_counter() - start)
"""


def forest() -> None:
    rows = []
    for label, matrix in [
        ("random, 10⁵ nodes", random_graph(10**5)),
        ("random, 10⁶ nodes", random_graph(10**6)),
        ("1000 × 1000 grid", grid_graph(1000)),
    ]:
        laplacian = (scipy.sparse.diags_array(matrix.sum(axis=1)) - matrix).tocsr()
        graph, y = tg_rsf.Graph(matrix), gaussian(matrix.shape[0], dtype=torch.float64)
        ours = partial(tg_rsf.smooth, y, graph, q=1.0, steps=0, num_forests=1)
        seconds = best_times({"ours": ours, "scipy": partial(laplacian.dot, y.numpy())}, 15)
        rows.append([label, 1e3 * seconds["ours"], seconds["ours"] / seconds["scipy"]])
    print_table("One forest and its average, q = 1", ["graph", "ms", "in SciPy's L·y"], rows)


def build() -> None:
    def pygs(edge_index: torch.Tensor, size: int) -> None:
        to_torch_csr_tensor(*gcn_norm(edge_index, num_nodes=size), size)

    def with_elimination(edge_index: torch.Tensor, size: int) -> object:
        """What the first `smooth` adds to a Graph, whatever its strength."""
        return tg_rsf.Graph(edge_index, num_nodes=size)._topology.elimination

    def ours(edge_index: torch.Tensor, size: int) -> None:
        tg_rsf.Graph(edge_index, num_nodes=size)

    rows = []
    for label, matrix in map(named_graph, ["pubmed", "astroph", "github", "cnr2000"]):
        ordered, size = edge_index_of(matrix), matrix.shape[0]
        ratios = []
        for edge_index in (ordered, ordered[:, torch.randperm(ordered.size(1))]):
            jobs = {job: partial(job, edge_index, size) for job in (ours, with_elimination, pygs)}
            seconds = best_times(jobs, 7)
            ratios += [seconds[pygs] / seconds[job] for job in (ours, with_elimination)]
        rows.append([label, *ratios])
    header = ["graph", "sorted edges", "with the elimination", "shuffled", "with the elimination"]
    print_table("Graph: times faster than gcn_norm and a conversion to CSR", header, rows)


def small() -> None:
    label, matrix = "188 generated graphs", scipy.sparse.block_diag([random_graph(18, 1.2)] * 188)
    starts = np.arange(189) * 18
    if (DATA / "mutag.npz").exists():
        label, matrix = named_graph("mutag")
        starts = np.searchsorted(np.load(DATA / "mutag.npz")["batch"], np.arange(189))
    blocks = [matrix.tocsr()[a:b, a:b] for a, b in pairwise(starts)]
    graphs = [Data(x=gaussian(b.shape[0], 7), edge_index=edge_index_of(b)) for b in blocks]
    appnp = APPNP(K=10, alpha=0.1)
    pairs = {
        "`RSFPropagate`, beside `APPNP(K=10)`": (
            tg_rsf.transforms.RSFPropagate(alpha=0.1),
            lambda data: appnp(data.x, data.edge_index),
        ),
        "`Diffuse`, beside `SIGN(3)`": (
            tg_rsf.transforms.Diffuse(hops=[1, 2, 3], add_self_loops=False),
            SIGN(3),
        ),
    }

    def one_by_one(transform: Any) -> list[Any]:
        return [transform(data) for data in graphs]

    def batched(transform: Any) -> list[Data]:
        return transform(Batch.from_data_list(graphs)).to_data_list()

    rows = []
    for name, (ours, theirs) in pairs.items():
        ways = (one_by_one, theirs), (one_by_one, ours), (batched, ours)
        seconds = best_times({way: partial(*way) for way in ways}, 10)
        rows.append([name, *(1e6 * each / len(graphs) for each in seconds.values())])
    header = ["transform", "PyG's", "ours", "ours on a `Batch`, joined and split again"]
    print_table(f"Microseconds a graph, on {label}", header, rows)


def start() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, **sized({"NUMBA_CACHE_DIR": cache}, {})}
        command = [sys.executable, "-c", FIRST_CALL]
        rows = [
            [label, float(subprocess.check_output(command, env=environment))]
            for label in ("the first ever", "a later one")
        ]
    print_table("From the imports to the first result", ["process", "seconds"], rows)


def interrupt() -> None:
    def press() -> None:
        pressed.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    edge_index, x = edge_index_of(random_graph(10**6)), gaussian(sized(10**6, 1500), 32)
    pressed: list[float] = []
    delays = []
    for wait in sized(np.linspace(0.05, 3, 8), [0.05]):
        threading.Timer(wait, press).start()
        try:
            while True:
                tg_rsf.smooth(x, edge_index, alpha=1e-3, progress=False)
        except KeyboardInterrupt:
            delays.append(time.perf_counter() - pressed[-1])
    rows = [["random, 10⁶ nodes, from edge_index", 1e3 * max(delays)]]
    print_table("Ctrl-C at eight moments of a call", ["graph", "longest wait, ms"], rows)


if __name__ == "__main__":
    run_parts(__doc__, forest, build, small, start, interrupt)

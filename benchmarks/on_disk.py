"""`precompute` from chunks of edges and a file of features to a file, within a limit on memory.

Each job runs in a process of its own, on Linux. The part `large` runs only when it is named, and
needs 15 GB of disk. TG_RSF_SCRATCH names a folder that keeps the generated data between runs.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import scipy.sparse
import torch
from harness import (
    community_edges,
    loss_below,
    print_table,
    relative_error,
    run_parts,
    sized,
    timed,
    traced,
)
from torch_geometric.data import Data
from torch_geometric.transforms import SIGN
from torch_geometric.utils import to_undirected

import tg_rsf

COLUMNS, EDGES_PER_NODE, MEMORY = sized(128, 24), 10, 3_000_000_000
# The error is measured on this many of the columns.
CHECKED = 4
PAPERS_NODES, PAPERS_ENTRIES = 111e6, 3.2e9


class Cost(NamedTuple):
    """A job's seconds, the peak of its own memory in GB, and what it returned."""

    seconds: float
    peak: float
    result: Any


def own_memory(process: psutil.Process) -> int:
    """Linux's RssAnon, which leaves out the mapped files that the system may drop at any time."""
    used = process.memory_info()
    return used.rss - used.shared


def measured(job: Callable[[], Any], limit: int | None = None) -> Cost | None:
    """Run a job on two threads in a new process. Return `None` if it needs over `limit` bytes."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def run() -> None:
        torch.set_num_threads(2)
        if limit:
            most = psutil.Process().memory_info().data + limit
            resource.setrlimit(resource.RLIMIT_DATA, (most, most))
        try:
            sender.send(timed(job))
        except (MemoryError, RuntimeError) as error:
            if not limit or not (isinstance(error, MemoryError) or "alloc" in str(error)):
                raise
            sender.send(None)

    before = peak = own_memory(psutil.Process())
    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    sender.close()
    watched = psutil.Process(child.pid)
    while not receiver.poll(0.005):
        peak = max(peak, own_memory(watched))
    outcome = receiver.recv()
    child.join()
    return outcome and Cost(outcome[0], (peak - before) / 1e9, outcome[1])


class Files:
    """A generated graph with shuffled ids and its features, and the jobs that are run on them."""

    def __init__(self, folder: Path, num_nodes: int) -> None:
        self.num_nodes, self.folder = num_nodes, folder
        self.edges, self.x = folder / "edges.npy", folder / "x.npy"
        self.nodes = np.random.default_rng(0).choice(num_nodes, 10, replace=False)
        if not self.x.exists():
            measured(self._generate)

    def _generate(self) -> None:
        size, create = self.num_nodes, partial(np.lib.format.open_memmap, mode="w+")
        edges, end = create(self.edges, dtype=np.int32, shape=(2, EDGES_PER_NODE * size)), 0
        for chunk in community_edges(size, edges.shape[1]):
            edges[:, end : (end := end + chunk.shape[1])] = chunk
        x = create(self.folder / "draft.npy", dtype=np.float16, shape=(size, COLUMNS))
        torch.manual_seed(0)
        for rows in torch.from_numpy(x).split(100_000):
            rows.copy_(torch.randn(rows.shape))
        (self.folder / "draft.npy").rename(self.x)

    def build(self, memory: float) -> tg_rsf.Graph:
        edges, step = np.load(self.edges, mmap_mode="r"), 1_000_000
        chunks = (edges[:, first : first + step] for first in range(0, edges.shape[1], step))
        options = {"directed": False, "path": self.folder / "graph", "progress": False}
        return tg_rsf.Graph.from_chunks(chunks, num_nodes=self.num_nodes, memory=memory, **options)

    def load(self) -> tg_rsf.Graph:
        return tg_rsf.Graph.load(self.folder / "graph")

    def precompute(self, graph: tg_rsf.Graph, memory: float, **options: Any) -> tuple[float, Any]:
        """Return the seconds, and the columns that are checked."""
        out = None if "nodes" in options else self.folder / "z.npy"
        job = partial(tg_rsf.precompute, self.x, graph, out=out, memory=memory, progress=False)
        seconds, result = timed(partial(job, seed=0, **options))
        return seconds, result[:, :CHECKED]

    def truth(self, **options: Any) -> torch.Tensor:
        x = np.load(self.x, mmap_mode="r")[:, :CHECKED]
        options |= {"tol": 1e-4} if "alpha" in options else {}
        return tg_rsf.precompute(x, self.load(), dtype=torch.float32, progress=False, **options)

    def keep(self, name: str, values: Any) -> None:
        """Leave values for a later process, as sending them back would count as memory."""
        kept = np.lib.format.open_memmap(self.folder / f"{name}.npy", "w+", "f4", (*values.shape,))
        kept[:] = values

    def errors(self, names: list[str], **options: Any) -> list[float]:
        """Return the error in percent of each kept result, of all the nodes or of the few."""
        truth = self.truth(**options)
        kept = (torch.from_numpy(np.load(self.folder / f"{name}.npy")) for name in names)
        return [
            100 * relative_error(values, truth if len(values) == len(truth) else truth[self.nodes])
            for values in kept
        ]

    def job(self, name: str, memory: float, **options: Any) -> Callable[[], float]:
        """Return a job that keeps its result under `name`, and gives its seconds."""

        def run() -> float:
            seconds, values = self.precompute(self.load(), memory, **options)
            self.keep(name, values)
            return seconds

        return run


@contextmanager
def generated(num_nodes: int) -> Iterator[Files]:
    num_nodes = sized(num_nodes, 1500)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("TG_RSF_SCRATCH", temporary)) / str(num_nodes)
        folder.mkdir(exist_ok=True)
        yield Files(folder, num_nodes)


def described(files: Files) -> str:
    return (
        f"{files.num_nodes:,} nodes, {EDGES_PER_NODE * files.num_nodes:,} edges and {COLUMNS} "
        "float16 columns, on two threads"
    )


def limits() -> None:
    with generated(1_000_000) as files:

        def in_memory() -> float:
            x, graph = torch.from_numpy(np.load(files.x)), files.load()
            seconds, result = timed(partial(tg_rsf.smooth, x, graph, alpha=0.1, progress=False))
            files.keep("smooth", result[:, :CHECKED])
            return seconds

        measured(lambda: files.build(MEMORY) and None)
        memories = sized([300_000_000, 600_000_000, MEMORY], [MEMORY])
        jobs = {"smooth": in_memory} | {str(m): files.job(str(m), m, alpha=0.1) for m in memories}
        # The first round compiles, and the jobs take turns so that a busy moment hits all alike.
        rounds = [[measured(job) for job in jobs.values()] for _ in range(sized(2, 1))]
        seconds = [min(cost.result for cost in costs) for costs in zip(*rounds, strict=True)]
        errors = measured(partial(files.errors, list(jobs), alpha=0.1)).result
    labels = ["`smooth`, all in memory", *(f"`precompute(memory={m / 1e9:g}e9)`" for m in memories)]
    rows = [
        [label, time, time / seconds[0], cost.peak, error]
        for label, time, cost, error in zip(labels, seconds, rounds[-1], errors, strict=True)
    ]
    header = ["call", "seconds", "times as long", "peak, GB", "error, %"]
    print_table(f"`alpha=0.1` on {described(files)}", header, rows)


def by_sign(files: Files) -> None:
    edge_index = torch.from_numpy(np.load(files.edges)).long()
    edge_index = to_undirected(edge_index, num_nodes=files.num_nodes)
    data = SIGN(3)(Data(torch.from_numpy(np.load(files.x)).float(), edge_index))
    for k in 1, 2, 3:
        np.save(files.folder / f"z{k}.npy", data[f"x{k}"].half())


def by_scipy(files: Files) -> None:
    """The loop of OGB's SGC example, in single precision and with one hop in memory at a time."""
    edges, shape = np.load(files.edges), (files.num_nodes, files.num_nodes)
    matrix = scipy.sparse.csr_array((np.ones(edges.shape[1], bool), tuple(edges)), shape)
    del edges
    matrix = (matrix + matrix.T).astype(np.float32)
    scale = scipy.sparse.diags_array(np.maximum(matrix.sum(axis=1), 1) ** -0.5)
    matrix, x = scale @ matrix @ scale, torch.from_numpy(np.load(files.x)).float().numpy()
    for k in 1, 2, 3:
        x = matrix @ x
        np.save(files.folder / f"z{k}.npy", torch.from_numpy(x).half())


def by_precompute(files: Files) -> None:
    out = [files.folder / f"z{k}.npy" for k in (1, 2, 3)]
    options = {"hops": [1, 2, 3], "add_self_loops": False, "progress": False}
    tg_rsf.precompute(files.x, files.build(MEMORY), out=out, memory=MEMORY, **options)


def peers() -> None:
    rows = []
    # The sizes fall from one that each peer is known not to manage.
    for name, peer, most in ("PyG's `SIGN`", by_sign, 1_250_000), ("SciPy", by_scipy, 2_250_000):
        for size in range(most, 0, -250_000):
            with generated(size) as files:
                if theirs := measured(partial(peer, files), MEMORY):
                    ours = measured(partial(by_precompute, files), MEMORY)
                    break
        ratio = loss_below(1, theirs.seconds / ours.seconds)
        rows.append([name, files.num_nodes, *theirs[:2], *ours[:2], ratio])
    header = ["peer", "nodes", "its seconds", "its peak, GB", "our seconds", "our peak, GB"]
    title = "Three hops from edges to files, at the most nodes that each peer manages in 3 GB"
    print_table(title, [*header, "times faster"], rows)


def setup() -> None:
    size, columns = sized(500_000, 1500), {}
    edges = np.concatenate(list(community_edges(size, EDGES_PER_NODE * size)), axis=1)
    edges = to_undirected(torch.from_numpy(edges).long(), num_nodes=size)
    weights = 1.0 + (edges[0] + edges[1]) % 7
    for name, weight in ("no weights", None), ("weights", weights):
        build = partial(tg_rsf.Graph, edges, weight, size)
        smooth = partial(tg_rsf.smooth, torch.ones(size), alpha=0.1, progress=False)
        smooth(build())
        building, built, graph = traced(build)
        setting_up, kept, _ = traced(partial(smooth, graph))
        columns[name] = [each / size for each in (building, built, setting_up, kept)]
    labels = ["building a `Graph`, at its peak", "the `Graph`"]
    labels += ["the set-up and one column, at their peak", "the set-up that the `Graph` keeps"]
    rows = [[label, *cells] for label, *cells in zip(labels, *columns.values(), strict=True)]
    title = f"Bytes a node, with {edges.size(1) / size:.0f} neighbours each and `alpha=0.1`"
    print_table(title, ["part", *columns], rows)


def large() -> None:
    with generated(10_000_000) as files:

        def whole() -> tuple[float, float, int]:
            building, graph = timed(partial(files.build, MEMORY))
            seconds, values = files.precompute(graph, MEMORY, alpha=0.1)
            files.keep("all", values)
            return building, seconds, graph.num_edges

        total = measured(whole, MEMORY)
        building, seconds, num_entries = total.result
        rows = [["`from_chunks`", building, "", "", ""]]
        for name, options in ("`alpha=0.1`", {"alpha": 0.1}), ("`hops=2`", {"hops": 2}):
            every = total._replace(result=seconds)
            if "hops" in options:
                every = measured(files.job("all", MEMORY, **options), MEMORY)
            few = measured(files.job("few", MEMORY, nodes=files.nodes, **options), MEMORY)
            errors = measured(partial(files.errors, ["all", "few"], **options)).result
            ratio = every.result / few.result
            rows.append([f"{name}, to a file", every.result, "", every.peak, errors[0]])
            rows.append([f"{name}, 10 `nodes`", few.result, ratio, few.peak, errors[1]])
    header = ["job", "seconds", "times faster than all", "peak, GB", "error, %"]
    print_table(f"{described(files)}, with `memory=3e9` and a matching `ulimit -d`", header, rows)

    hours = PAPERS_ENTRIES / num_entries / 3600
    rows = [
        ["`memory`, GB", MEMORY / files.num_nodes * PAPERS_NODES / 1e9],
        ["`from_chunks`, hours", building * hours],
        ["`alpha=0.1`, hours", seconds * hours],
        ["`hops=2`, hours", every.result * hours],
    ]
    title = "Arithmetic, and not a run: the above scaled to ogbn-papers100M's nodes and edges"
    print_table(title, ["figure", "ogbn-papers100M"], rows)


if __name__ == "__main__":
    run_parts(__doc__, limits, peers, *[large] * sized("large" in sys.argv, True), setup)

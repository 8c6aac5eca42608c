"""Compile the kernels of ordinary calls ahead of time, by making such calls on generated graphs.

numba compiles under one lock, so only processes can share the work. They leave their code in the
cache on disk, where this process and all later ones find it.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import torch

from ._checks.options import check_flag
from ._graph import Graph
from ._jobs.baseline import classify
from ._jobs.diffusion import diffuse
from ._jobs.labels import label_propagation
from ._jobs.pagerank import pagerank, pagerank_scores
from ._jobs.precompute import precompute
from ._jobs.smoothing import estimate, smooth
from ._runtime.arrays import PANEL_WIDTHS
from ._runtime.executor import num_cores
from ._runtime.progress import Progress
from ._solve.route import LEAST_NODES_FOR_HALF

# Graphs of these sizes take the dense solve, the polynomial, sweeps, and half precision.
_TINY, _SMALL, _MEDIUM, _LARGE = 30, 600, 6000, LEAST_NODES_FOR_HALF
_QUIET: dict[str, Any] = {"seed": 0, "progress": False}
# A worker takes the number of a job from each line, and answers with an empty one.
_WORKER = """
import sys, torch
from tg_rsf._precompile import JOBS
torch.set_num_threads(1)
for line in sys.stdin:
    JOBS[int(line)]()
    print(flush=True)
"""


def precompile(*, progress: bool = True) -> None:
    """Compile what ordinary calls need, on all cores, so that they need not stop for it later.

    That is smoothing of any number of float32 columns, `tol`, hops, labels, the baseline and
    PageRank. Run it once after installing, as in a Docker image. The code is cached for this
    kind of processor, so build the image on one like those that will run it.

    Args:
        progress: Show a bar on a terminal or in a notebook.

    Returns:
        Nothing. It takes a minute or two on two cores, and seconds once the code is cached.

    Examples:
        >>> import tg_rsf
        >>> tg_rsf.precompile()  # doctest: +SKIP
    """
    bar = Progress(check_flag(progress, "progress"))
    bar.total = 2 * len(JOBS)
    try:
        if num_cores() > 1:
            _run_in_workers(min(num_cores(), len(JOBS)), bar)
        # Two workers that save at once can lose an entry, and no cache may be writable.
        for job in JOBS:
            job()
            bar.advance()
    finally:
        _edges.cache_clear()
        bar.close()


def _run_in_workers(count: int, bar: Progress) -> None:
    """A worker that fails only ends early, as its error will come again in this process."""
    numbers: Iterator[int] = iter(range(len(JOBS)))
    start = partial(
        subprocess.Popen,
        [sys.executable, "-c", _WORKER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )

    def feed(worker: Any) -> None:
        for number in numbers:
            worker.stdin.write(b"%d\n" % number)
            if not worker.stdout.readline():
                return
            bar.advance()

    with ThreadPoolExecutor(count) as pool, ExitStack() as stack:
        workers = [start() for _ in range(count)]
        for worker in workers:
            stack.enter_context(worker)
            stack.callback(worker.kill)
        for feeder in [pool.submit(feed, worker) for worker in workers]:
            feeder.exception()


@cache
def _edges(size: int) -> torch.Tensor:
    """Return random edges, and a ring that joins all nodes, each way."""
    nodes = torch.arange(size, device="cpu")
    targets = torch.randint(
        size, (3 * size,), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    edges = torch.stack([nodes.repeat(4), torch.cat([nodes.roll(1), targets])])
    return torch.cat([edges, edges.flip(0)], dim=1)


def _features(size: int, width: int) -> torch.Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(size, width, generator=generator, dtype=torch.float32, device="cpu")


def _smoothing(width: int) -> None:
    for size in _TINY, _SMALL, _MEDIUM:
        x, edges = _features(size, width), _edges(size)
        # A column that rests on one node takes further rounds.
        x[1:, 0] = 0
        smooth(x, edges, alpha=0.1, **_QUIET)
        smooth(x, edges, alpha=0.1, tol=1e-3, **_QUIET)
        smooth(x, edges[:, : 4 * size], alpha=0.1, directed=True, **_QUIET)
        diffuse(x, edges, hops=2, progress=False)


def _half_precision(width: int) -> None:
    x = _features(_LARGE, width)
    x[1:, 0] = 0
    smooth(x, _edges(_LARGE), alpha=0.1, **_QUIET)


def _other_smoothing() -> None:
    for size in _TINY, _MEDIUM:
        x, edges = _features(size, 34), _edges(size)
        graph = Graph(edges[:, : 4 * size], directed=False)
        estimate(x, graph, q=0.5, **_QUIET)
        precompute(x, graph, alpha=0.1, **_QUIET)


def _labels() -> None:
    for size in _TINY, _SMALL, _MEDIUM:
        nodes = torch.arange(size, device="cpu")
        given = nodes % 4, _edges(size), nodes % 3 == 0
        classify(*given, **_QUIET)
        classify(*given, x=_features(size, 8), **_QUIET)
        label_propagation(given[0], given[1], nodes < 2, alpha=0.1, leave_one_out=True, **_QUIET)


def _pagerank() -> None:
    for size in _TINY, _MEDIUM:
        pagerank(_edges(size), sources=[0], top_k=5, exclude="linked", progress=False)
        pagerank_scores(_edges(size), progress=False)


# The longest come first, so that the workers end together.
JOBS: list[Callable[[], None]] = [
    _pagerank,
    *(partial(_smoothing, width) for width in PANEL_WIDTHS),
    _labels,
    *(partial(_half_precision, width) for width in (16, 32, 128)),
    _other_smoothing,
]

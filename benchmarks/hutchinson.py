"""`trace` and `diagonal` at their defaults, against Hutchinson's estimator at the same error.

The peer solves for blocks of sign probes by Jacobi-preconditioned conjugate gradients on torch
CSR, in float32. It is told the number of products, and the block width, that cost it least.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import peers
import scipy.sparse
import torch
from harness import (
    best_times,
    edge_index_of,
    grid_graph,
    named_graph,
    print_table,
    random_graph,
    run_parts,
    torch_csr,
)
from torch import Tensor

import tg_rsf

STRENGTHS = (0.01, 0.1, 1.0, 10.0)
WIDTHS = (1, 16, 32)
PILOT_PROBES = 32


class Hutchinson:
    def __init__(self, matrix: Any, q: float) -> None:
        scale = (q + matrix.sum(axis=1)) ** -0.5
        scaling = scipy.sparse.diags_array(scale)
        self.shifted = torch_csr(scipy.sparse.eye_array(len(scale)) - scaling @ matrix @ scaling)
        self.scale = torch.from_numpy(scale * q**0.5).float()[:, None]

    def solve(self, width: int) -> tuple[Tensor, Iterator[Tensor]]:
        """Scaled probes, and the iterates whose product with them estimates the diagonal."""
        probes = torch.empty(len(self.scale), width).random_(2).sub_(0.5).mul_(2 * self.scale)
        return probes, peers.conjugate_gradients(self.shifted, probes, 1.0)

    def run(self, width: int, products: int) -> Tensor:
        probes, iterates = self.solve(width)
        return next(itertools.islice(iterates, products - 1, None)).mul_(probes).mean(1)

    def budgets(self) -> dict[str, tuple[list[float], float]]:
        """For each target, the squared bias after each product, and one probe's variance."""
        probes, iterates = self.solve(PILOT_PROBES)
        means: list[Tensor] = []
        for solution in iterates:
            means.append((solution * probes).mean(1))
            if len(means) > 3 and (means[-1] - means[-3]).norm() < 1e-4 * means[-1].norm():
                break
        variance = float((solution * probes).var(1).sum())
        gaps = [(mean - means[-1]).double() for mean in means]
        return {
            "diagonal": ([float(gap.square().sum()) for gap in gaps], variance),
            # Each pair of nodes enters the sum twice.
            "trace": ([float(gap.sum() ** 2) for gap in gaps], 2 * variance),
        }


def cheapest(biases: list[float], variance: float, error: float) -> tuple[int, int]:
    """The products and the probes that reach a squared error with the least work."""
    plans = [
        (products, math.ceil(variance / (error - bias)))
        for products, bias in enumerate(biases, 1)
        if bias < error
    ]
    return min(plans, key=lambda plan: (plan[0] + 1) * plan[1])


def compare(label: str, matrix: Any) -> Iterator[list[Any]]:
    graph = tg_rsf.Graph(edge_index_of(matrix), num_nodes=matrix.shape[0])
    for q in STRENGTHS:
        peer, row = Hutchinson(matrix, q), [label, f"{q:g}"]
        budgets = peer.budgets()
        for function, forests in ((tg_rsf.trace, 200), (tg_rsf.diagonal, 64)):
            ours = partial(function, graph, q=q, seed=0, progress=False)
            # Where the default is exact, no number of probes would match it, so forests race.
            ours = partial(ours, num_forests=None if ours().num_forests else forests)
            pilot = ours(num_forests=forests)
            error = float(pilot.stderr.square().sum()) * forests / ours().num_forests
            products, probes = cheapest(*budgets[function.__name__], error)
            jobs = {w: partial(peer.run, w, products) for w in {min(w, probes) for w in WIDTHS}}
            seconds = best_times({"ours": ours, **jobs}, rounds=2)
            theirs = min(seconds[width] * probes / width for width in jobs)
            relative = error**0.5 / float(pilot.value.norm())
            row += [100 * relative, 1000 * seconds["ours"], theirs / seconds["ours"]]
        yield row


def report(graphs: list[tuple[str, Any]]) -> None:
    torch.manual_seed(0)
    header = ["graph", "q", "`trace`: error, %", "ms", "times faster"]
    header += ["`diagonal`: error, %", "ms", "times faster"]
    rows = [row for label, matrix in graphs for row in compare(label, matrix)]
    print_table("Against Hutchinson's estimator, on one thread", header, rows)


def generated() -> None:
    report([("grid, 200 × 200", grid_graph(200)), ("random, 40,000 nodes", random_graph(40_000))])


def real() -> None:
    report([named_graph(name) for name in ("pubmed", "github")])


if __name__ == "__main__":
    run_parts(__doc__, generated, real)

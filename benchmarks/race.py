"""Race `smooth`, with its defaults, against each peer stopped at the same error."""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import peers
import scipy.sparse
import torch
from harness import (
    best_times,
    edge_index_of,
    gaussian,
    loss_below,
    named_graph,
    print_table,
    relative_error,
    sampling_anew,
    torch_csr,
)
from torch_geometric.nn import APPNP
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

import tg_rsf

try:
    import without_forests
except ImportError:  # `run.py compare` runs the race on earlier commits too.
    without_forests = None

COLUMNS = {"pubmed": 128, "astroph": 128, "github": 128, "cnr2000": 32}
OURS, NO_FORESTS = "smooth", "Chebyshev on our kernels, no forests"
UNDER_TOL = "our own `tol=1e-2`"
PEERS = ["APPNP", "power iteration", "Chebyshev", "conjugate gradients"]
BEST = "the better of those two"
RAW = "the same, both from `edge_index`"
# These two take minutes in full, and all their iterations cost the same.
TIMED_ITERATIONS = {"APPNP": 1, "power iteration": 8}
# The iterations that those two need are counted on this many of the columns, which are all alike.
COUNTED_COLUMNS = 16


@dataclass
class Heat:
    """One graph and alpha: the seconds to equal error, and each peer's errors on the way."""

    label: str
    error: float
    seconds: dict[str, float]
    errors: dict[str, list[float]]
    our_curve: list[tuple[float, float]]

    def ratio(self, peer: str) -> float:
        best = min(self.seconds["Chebyshev"], self.seconds["conjugate gradients"])
        if peer == RAW:
            return (best + self.seconds["gcn_norm and CSR"]) / self.seconds["smooth, raw"]
        return (best if peer == BEST else self.seconds[peer]) / self.seconds[OURS]


def run_heat(label: str, matrix: Any, x: torch.Tensor, alpha: float, rounds: int) -> Heat:
    edge_index, size = edge_index_of(matrix), len(x)
    graph = tg_rsf.Graph(edge_index, num_nodes=size)
    truth = tg_rsf.exact(x, graph, alpha=alpha, tol=1e-5, progress=False)
    smooth = partial(tg_rsf.smooth, x, alpha=alpha, progress=False)
    error = relative_error(smooth(graph, seed=0), truth)

    normalised = peers.normalised(matrix)
    csr, shifted = map(
        torch_csr, (normalised, scipy.sparse.eye_array(size) - (1 - alpha) * normalised)
    )
    iterations = {
        "APPNP": partial(peers.power, csr, x, alpha, 1.0),
        "power iteration": partial(peers.power, csr, x, alpha, alpha),
        "Chebyshev": partial(peers.chebyshev, csr, x, alpha),
        "conjugate gradients": partial(peers.conjugate_gradients, shifted, x, alpha),
    }
    errors = {}
    for name, iteration in iterations.items():
        columns = slice(COUNTED_COLUMNS if name in TIMED_ITERATIONS else None)
        operator, _, *others = iteration.args
        counted = partial(iteration.func, operator, x[:, columns].contiguous(), *others)
        errors[name] = peers.errors_until(counted, truth[:, columns].contiguous(), error)
    timed = {name: min(len(errors[name]), TIMED_ITERATIONS.get(name, 10**9)) for name in PEERS}
    jobs: dict[Any, Any] = {n: peers.at_its_best(iterations[n], timed[n]) for n in PEERS[1:]}

    normalise = partial(gcn_norm, edge_index, num_nodes=size)
    jobs["APPNP"] = partial(APPNP(timed["APPNP"], alpha, normalize=False), x, *normalise())
    jobs["gcn_norm and CSR"] = lambda: to_torch_csr_tensor(*normalise(), size)
    if without_forests:
        most = len(errors["Chebyshev"]) + 8
        jobs[NO_FORESTS] = without_forests.at_its_best(graph, x, alpha, truth, error, most)
    jobs["smooth, raw"] = sampling_anew(smooth, edge_index)
    jobs[UNDER_TOL] = partial(smooth, graph, tol=1e-2)
    jobs[OURS] = sampling_anew(smooth, graph)
    others = {
        k: sampling_anew(smooth, graph, num_forests=4, steps=round(k / alpha**0.5))
        for k in (0.6, 1.8)
    }
    seconds = best_times(jobs | others, rounds)
    for name in PEERS:
        seconds[name] *= len(errors[name]) / timed[name]
    fewer, more = ((seconds[k], relative_error(job(), truth)) for k, job in others.items())
    return Heat(label, error, seconds, errors, [fewer, (seconds[OURS], error), more])


def report(alpha: float, heats: list[Heat]) -> None:
    rows: list[list[Any]] = [
        ["*error of `smooth`, %*", *(100 * heat.error for heat in heats), ""],
        ["*time of `smooth`, ms*", *(1000 * heat.seconds[OURS] for heat in heats), ""],
    ]
    for peer in [*PEERS, BEST, RAW, UNDER_TOL, *([NO_FORESTS] if without_forests else [])]:
        ratios = [heat.ratio(peer) for heat in heats]
        rows.append([peer, *(loss_below(1, r) for r in [*ratios, geometric_mean(ratios)])])
    threads = "one thread" if torch.get_num_threads() == 1 else f"{torch.get_num_threads()} threads"
    header = ["peer", *(heat.label for heat in heats), "geometric mean"]
    print_table(f"Times faster than each peer, at `alpha={alpha}` on {threads}", header, rows)


def draw(results: dict[float, list[Heat]], path: Path) -> None:
    from matplotlib.figure import Figure

    rows, columns = len(results), len(next(iter(results.values())))
    figure = Figure((3 * columns, 2.6 * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharey=True)
    for row, (alpha, heats) in zip(grid, results.items(), strict=True):
        for axes, heat in zip(row, heats, strict=True):
            for name, errors in heat.errors.items():
                each = heat.seconds[name] / len(errors)
                axes.loglog([each * (k + 1) for k in range(len(errors))], errors, label=name)
            axes.loglog(*zip(*heat.our_curve, strict=True), "k.-", label="smooth, by steps")
            axes.plot(heat.seconds[OURS], heat.error, "k*", ms=12, label="smooth, default")
            axes.set(title=f"{heat.label}, α = {alpha}", xlabel="seconds", ylim=(1e-4, 1))
        row[0].set_ylabel("relative error")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--graphs", nargs="+", default=list(COLUMNS), choices=COLUMNS)
    parser.add_argument("--alphas", nargs="+", type=float, default=[0.1, 0.01])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--picture", type=Path, default=Path("race.png"))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    results: dict[float, list[Heat]] = {}
    for alpha in arguments.alphas:
        results[alpha] = []
        for name in arguments.graphs:
            label, matrix = named_graph(name)
            x = gaussian(matrix.shape[0], COLUMNS[name])
            results[alpha].append(run_heat(label, matrix, x, alpha, arguments.rounds))
        report(alpha, results[alpha])
    draw(results, arguments.picture)


if __name__ == "__main__":
    main()

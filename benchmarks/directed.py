"""`smooth` on directed graphs, against power iteration stopped at the same error."""

from functools import partial

import numpy as np
import peers
import scipy.sparse
from harness import (
    DATA,
    SMOKE,
    best_times,
    gaussian,
    print_table,
    relative_error,
    run_parts,
    sampling_anew,
    sized,
    torch_csr,
)
from sklearn.neighbors import kneighbors_graph

import tg_rsf


def graphs() -> dict[str, scipy.sparse.csr_array]:
    """The rows of these are the targets."""
    points = np.random.default_rng(0).normal(size=(sized(50_000, 500), 8))
    found = {"kNN, 50,000 points in 8 dimensions": kneighbors_graph(points, 10)}
    if (DATA / "cnr2000.npz").exists() and not SMOKE:
        source, target = np.load(DATA / "cnr2000.npz")["edge_index"]
        found["cnr2000"] = scipy.sparse.csr_array((1.0 * (source != target), (target, source)))
    return {label: scipy.sparse.csr_array(matrix) for label, matrix in found.items()}


def race() -> None:
    rows = []
    for label, matrix in graphs().items():
        graph, x = tg_rsf.Graph(matrix.T, directed=True), gaussian(matrix.shape[0], 32)
        truth = tg_rsf.exact(x, graph, alpha=0.1, progress=False)
        ours = sampling_anew(tg_rsf.smooth, x, graph, alpha=0.1, progress=False)
        error = relative_error(ours(), truth)
        power = partial(peers.power, torch_csr(peers.normalised(matrix)), x, 0.1, 0.1)
        theirs = peers.at_its_best(power, len(peers.errors_until(power, truth, error)))
        seconds = best_times({"ours": ours, "power": theirs}, 3)
        rows.append([label, 100 * error, seconds["power"] / seconds["ours"]])
    header = ["graph", "our error, %", "times faster than power iteration"]
    print_table("Directed graphs, at `alpha=0.1` on 32 columns", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, race)

"""The time of `smooth` for the accuracy that it reaches, to compare releases by `run.py compare`.

An error counts as the products that a textbook iteration needs to reach it. So a tree that is less
accurate must be faster by as many of those.
"""

from functools import partial
from statistics import geometric_mean
from typing import Any

import directed
import hard
import numpy as np
import peers
import scipy.sparse
from harness import (
    best_times,
    gaussian,
    named_graph,
    print_table,
    relative_error,
    run_parts,
    sampling_anew,
    torch_csr,
)
from race import COLUMNS

import tg_rsf

HEADER = ["graph", "ms", "error, %", "ms for each product that the error is worth"]


def figures(matrix: Any, columns: int, alpha: float, is_directed: bool = False) -> list[float]:
    """Return the cells of `HEADER`, and then the time of `tol=1e-2` over the default's."""
    graph, x = tg_rsf.Graph(matrix.T, directed=is_directed), gaussian(matrix.shape[0], columns)
    smooth = partial(tg_rsf.smooth, x, graph, alpha=alpha, progress=False)
    few, normalised = x[:, :16].contiguous(), peers.normalised(matrix)
    truth = tg_rsf.exact(few, graph, alpha=alpha, tol=1e-5, progress=False)
    error = geometric_mean(relative_error(smooth(seed=k)[:, :16], truth) for k in range(3))
    shifted = torch_csr(scipy.sparse.eye_array(len(x)) - (1 - alpha) * normalised)
    iteration = partial(peers.conjugate_gradients, shifted, few, alpha)
    if is_directed:
        iteration = partial(peers.power, torch_csr(normalised), few, alpha, alpha)
    errors = [1.0, *peers.errors_until(iteration, truth, error)]
    products = len(errors) - 2 + np.log(errors[-2] / error) / np.log(errors[-2] / errors[-1])
    seconds = best_times({"default": sampling_anew(smooth), "tol": partial(smooth, tol=1e-2)}, 7)
    default = 1e3 * seconds["default"]
    return [default, 100 * error, default / products, seconds["tol"] / seconds["default"]]


def report(title: str, rows: list[list[Any]]) -> None:
    means = [geometric_mean(column) for column in list(zip(*rows, strict=True))[1:]]
    print_table(title, [*HEADER, "`tol=1e-2`, times as long"], [*rows, ["geometric mean", *means]])


def undirected() -> None:
    graphs = [(*named_graph(name), columns) for name, columns in COLUMNS.items()]
    for alpha in 0.1, 0.01:
        rows = [[label, *figures(matrix, columns, alpha)] for label, matrix, columns in graphs]
        report(f"The race's graphs at `alpha={alpha}`, on one thread", rows)


def one_way() -> None:
    rows = [[label, *figures(matrix, 32, 0.1, True)] for label, matrix in directed.graphs().items()]
    report("Directed graphs at `alpha=0.1`, on one thread", rows)


def hard_systems() -> None:
    """Both trees prove the same error here, so their times compare as they are."""
    hard.warm_up()
    rows = []
    for label, matrix in hard.graphs():
        x = gaussian(matrix.shape[0]).double()
        solve = partial(tg_rsf.smooth, x, matrix, q=1e-6, tol=1e-6, progress=False)
        rows.append([label, best_times({"solve": solve}, 3)["solve"]])
    rows.append(["geometric mean", geometric_mean(seconds for _, seconds in rows)])
    print_table("One column at q = 1e-6 and `tol=1e-6`, on one thread", ["graph", "seconds"], rows)


if __name__ == "__main__":
    run_parts(__doc__, undirected, one_way, hard_systems)

"""The error of the defaults on real graphs, and what it does to the accuracy of a classifier."""

import argparse
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from harness import DATA, gaussian, named_graph, print_table, relative_error, run_parts, sized

import tg_rsf

sys.path.append(str(Path(__file__).parents[1] / "examples"))

import common

NAMES = [
    "cora",
    "citeseer",
    "pubmed",
    "astroph",
    "github",
    "polblogs",
    "bunny_mesh",
    "mutag",
    "cnr2000",
]
STRENGTHS = [{"alpha": 0.1}, {"q": 1.0}, {"alpha": 0.01}]


def worst_error(
    x: torch.Tensor, graph: tg_rsf.Graph, centred: bool = False, **strength: float
) -> float:
    truth = tg_rsf.exact(x, graph, tol=1e-4, progress=False, **strength)
    offset = truth.mean(dim=0) * centred
    results = (tg_rsf.smooth(x, graph, seed=seed, **strength) for seed in range(5))
    return 100 * max(relative_error(z - offset, truth - offset) for z in results)


def error() -> None:
    rows = []
    for name in sized(NAMES, ["mutag"]):
        graph, file = tg_rsf.Graph(named_graph(name)[1]), np.load(DATA / f"{name}.npz")
        signals = {"Gaussian": gaussian(graph.num_nodes, 16)}
        if "x_data" in file:
            parts = file["x_data"], file["x_indices"], file["x_indptr"]
            words = scipy.sparse.csr_array(parts, tuple(file["x_shape"]))
            signals["its own features"] = torch.from_numpy(words.toarray())
        for kind, x in signals.items():
            rows.append([name, kind, *(worst_error(x, graph, **s) for s in STRENGTHS)])
    file = np.load(DATA / "molene.npz")
    graph, x = tg_rsf.Graph(file["edge_index"], file["edge_weight"]), torch.from_numpy(file["x"])
    rows.append(["molene", "kelvin, less the mean", "", worst_error(x, graph, True, q=1.0), ""])
    header = ["graph", "columns", "`alpha=0.1`", "`q=1`", "`alpha=0.01`"]
    print_table("Relative error in percent, the worst of five seeds", header, rows)


def accuracies(name: str) -> dict[str, float]:
    _, data = common.load_dataset(argparse.Namespace(folder=DATA, name=name))
    data.x = data.x[:, : sized(None, 32)]
    features = {
        "logistic regression after `smooth(alpha=0.1)`": tg_rsf.smooth(
            data.x, data.edge_index, alpha=0.1, seed=0
        ),
        "the same after `exact`": tg_rsf.exact(data.x, data.edge_index, alpha=0.1),
    }
    layers = {
        "label propagation at `alpha=0.9`": tg_rsf.nn.RSFLabelPropagation(alpha=0.9, seed=0),
        "the same with `tol=1e-6`": tg_rsf.nn.RSFLabelPropagation(alpha=0.9, tol=1e-6),
    }
    found = {method: common.linear_accuracy(x, data) for method, x in features.items()}
    for method, layer in layers.items():
        found[method] = common.accuracy(layer(data.y, data.edge_index, data.train_mask), data)
    return found


def accuracy() -> None:
    names = sized(["Cora", "CiteSeer", "PubMed"], ["Cora"])
    columns = [accuracies(name) for name in names]
    rows = [[method, *(100 * column[method] for column in columns)] for method in columns[0]]
    print_table("Test accuracy in percent, on the public splits", ["method", *names], rows)


if __name__ == "__main__":
    if not DATA.is_dir():
        raise SystemExit("This needs the real graphs: set TG_RSF_DATA to their folder.")
    run_parts(__doc__, error, accuracy)

"""Label features that do not leak, and `RSFLabelSpreading` beside scikit-learn's."""

import warnings

import harness
import numpy as np
import scipy.sparse
import torch
from sklearn.datasets import load_digits, make_blobs
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import kneighbors_graph
from sklearn.semi_supervised import LabelSpreading

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation
from tg_rsf.sklearn import RSFLabelSpreading

ALPHA, FOLDS = 0.9, 10


def labelled_graph():
    """PubMed; or where it is absent, points in the plane with their neighbours."""
    if harness.SMOKE or not (harness.DATA / "pubmed.npz").exists():
        x, y = make_blobs(harness.sized(20_000, 600), cluster_std=2.0, random_state=0)
        links = harness.simple(*kneighbors_graph(x, 3).nonzero(), len(y))
        return "blobs", links, scipy.sparse.csr_array(x), y
    with np.load(harness.DATA / "pubmed.npz") as file:
        parts = tuple(file[f"x_{part}"] for part in ("data", "indices", "indptr"))
        x, y = scipy.sparse.csr_array(parts, tuple(file["x_shape"])), file["y"].astype(np.int64)
    return *harness.named_graph("pubmed"), x, y


def exact_diagonal(graph):
    """K_ii, by a solve for each node. Conjugate gradients square their error in that entry."""
    solve = tg_rsf.Smoother(graph, alpha=1 - ALPHA, add_self_loops=False, tol=1e-2)
    diagonal = torch.empty(graph.num_nodes)
    for nodes in torch.arange(graph.num_nodes).split(128):
        units, own = torch.zeros(graph.num_nodes, len(nodes)), (nodes, torch.arange(len(nodes)))
        units[own] = 1
        diagonal[nodes] = solve(units)[own]
    return diagonal


def cross_fitted(seeds, graph, train, seed):
    """Each fold from the others, with all folds in one call, and rescaled to be unbiased."""
    fold = torch.randint(FOLDS, (len(seeds), 1), generator=torch.Generator().manual_seed(seed))
    is_own = (fold == torch.arange(FOLDS))[..., None]
    layer = RSFLabelPropagation(alpha=ALPHA, seed=seed)
    by_fold = layer((seeds[:, None] * is_own).flatten(1), graph).view(len(seeds), FOLDS, -1)
    whole = torch.einsum("ifc->ic", by_fold)
    others = (whole - by_fold[torch.arange(len(seeds)), fold[:, 0]]) * FOLDS / (FOLDS - 1)
    return torch.where(train[:, None], others, whole)


def propagated(seeds, graph, train, seed, **options):
    return RSFLabelPropagation(alpha=ALPHA, seed=seed, **options)(seeds, graph, train)


def left_out(seeds, graph, train, seed):
    return propagated(seeds, graph, train, seed, leave_one_out=True)


METHODS = {
    "propagated labels": propagated,
    "ten-fold cross-fitting": cross_fitted,
    "leave_one_out=True": left_out,
}


def split(y, draw):
    train = torch.from_numpy(np.random.default_rng(draw).permutation(len(y)) < 0.6 * len(y))
    return torch.eye(y.max() + 1)[y] * train[:, None], train


def leak():
    name, links, x, y = labelled_graph()
    graph, results = tg_rsf.Graph(links), {}
    diagonal = exact_diagonal(graph)[:, None]
    for draw in range(harness.sized(5, 1)):
        seeds, train = split(y, draw)
        exact = propagated(seeds, graph, train, None, tol=1e-6) - diagonal * seeds
        scores = {label: job(seeds, graph, train, draw) for label, job in METHODS.items()}
        for label, extra in {"none": exact[:, :0], **scores, "exact leave-one-out": exact}.items():
            table, rows = scipy.sparse.hstack([x, extra.numpy()], "csr"), train.numpy()
            model = LogisticRegression(C=10, max_iter=1000).fit(table[rows], y[rows])
            error = harness.relative_error(extra[train], exact[train]) if extra.numel() else np.nan
            results.setdefault(label, []).append([model.score(table[~rows], y[~rows]), error])
    harness.print_table(
        f"Logistic regression on {name}'s features and 60% of the labels: means over the splits",
        ["label features", "test accuracy, %", "error on the labelled rows, %"],
        [
            [label, *("" if np.isnan(mean) else 100 * mean for mean in np.mean(found, axis=0))]
            for label, found in results.items()
        ],
    )


def leak_time():
    name, links, _, y = labelled_graph()
    graph, (seeds, train) = tg_rsf.Graph(links), split(y, 0)
    jobs = {
        label: harness.sampling_anew(job, seeds, graph, train) for label, job in METHODS.items()
    }
    harness.print_table(
        f"Label features for {name}, on a prepared graph",
        ["label features", "ms"],
        [[label, 1e3 * seconds] for label, seconds in harness.best_times(jobs, 15).items()],
    )


def digits():
    x, truth = load_digits(return_X_y=True)
    models = {
        "RSFLabelSpreading()": RSFLabelSpreading(random_state=0),
        "LabelSpreading('knn')": LabelSpreading("knn"),
        "the same, alpha=0.9, converged": LabelSpreading("knn", alpha=0.9, max_iter=1000),
        "the same, alpha=0.99, converged": LabelSpreading("knn", alpha=0.99, max_iter=5000),
    }
    rows = []
    for label, model in models.items():
        accuracies = []
        for draw in range(harness.sized(10, 1)):
            hidden = np.random.default_rng(draw).permutation(len(truth)) >= 50
            model.fit(x, np.where(hidden, -1, truth))
            accuracies.append(100 * (model.transduction_ == truth)[hidden].mean())
        rows.append([label, float(np.mean(accuracies))])
    harness.print_table("Digits with 50 labels: means over the draws", ["model", "%"], rows)


def table_time():
    """scikit-learn's class gets the links from a callable kernel, so that it does no search."""
    size = harness.sized(100_000, 1000)
    x, truth = make_blobs(size, 6, centers=10, cluster_std=3.0, random_state=0)
    y, found = np.where(np.arange(size) % 100 == 0, truth, -1), {}
    search = harness.best_times({0: lambda: found.update(links=kneighbors_graph(x, 7))}, 1)[0]
    links = (found["links"] + found["links"].T) / 2
    models = {
        "RSFLabelSpreading": (RSFLabelSpreading("precomputed", alpha=ALPHA), links),
        "LabelSpreading, converged": (
            LabelSpreading(lambda *_: links, alpha=ALPHA, max_iter=1000),
            x,
        ),
    }
    for count in (10, 20, 30, 40):
        model = LabelSpreading(lambda *_: links, alpha=ALPHA, max_iter=count)
        models[f"LabelSpreading, {count} iterations"] = model, x
    exact = RSFLabelSpreading("precomputed", alpha=ALPHA, tol=1e-8).fit(links, y)
    jobs = {label: lambda m=model, X=X: m.fit(X, y) for label, (model, X) in models.items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "max_iter")
        seconds = harness.best_times(jobs, 3)
    rows = [["the neighbour search", search, ""]]
    for label, (model, _) in models.items():
        pair = (torch.from_numpy(m.label_distributions_) for m in (model, exact))
        rows.append([label, seconds[label], f"{harness.relative_error(*pair):.1e}"])
    harness.print_table(
        f"Fitting {size:,} rows with 10 classes and 1% of the labels, on the same links",
        ["step", "seconds", "error of the distributions"],
        rows,
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, leak, leak_time, digits, table_time)

"""`classify` beside the defaults of `RSFLabelPropagation`, and what each option is worth."""

from functools import cache, partial

import harness
import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from sklearn.datasets import load_digits, make_blobs
from sklearn.neighbors import kneighbors_graph

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation

# The prior and the candidates were fixed on the first three.
FITTED = ("cora", "amazon_photo", "coauthor_cs")
HELD_OUT = ("citeseer", "pubmed", "amazon_computers", "coauthor_physics")
FURTHER = ("github", "polblogs", "digits")
# Labels for each class, or a share of all nodes; and the points that `classify` should gain there.
RATES = {"1 a class": 1, "3 a class": 3, "20 a class": 20, "2% of the nodes": 0.02}
GOALS, WORST_LOSS, MOST_PREDICTS = (3.5, 3.5, 1.5, 1), 2, 10
# Normalised label propagation in Shchur et al. 2018.
PUBLISHED = {
    "coauthor_cs": 76.7,
    "coauthor_physics": 86.8,
    "amazon_computers": 75.0,
    "amazon_photo": 83.9,
}
# With one label a class, a mean over ten splits moves by a point.
SPLITS = range(harness.sized(10, 1))
SPLITS_FOR_ONE_LABEL = range(harness.sized(50, 1))


@cache
def largest_component(name):
    """The graph's name, links and classes. Points in the plane stand in for an absent graph."""
    if name == "digits":
        x, y = load_digits(return_X_y=True)
        links = harness.simple(*kneighbors_graph(x, 7).nonzero(), len(y))
    elif harness.SMOKE or not (harness.DATA / f"{name}.npz").exists():
        x, y = make_blobs(harness.sized(10_000, 400), cluster_std=2.0, random_state=0)
        name, links = (
            f"in place of {name}",
            harness.simple(*kneighbors_graph(x, 5).nonzero(), len(y)),
        )
    else:
        with np.load(harness.DATA / f"{name}.npz") as file:
            links, y = harness.named_graph(name)[1], file["y"]
    component = connected_components(links)[1]
    kept = component == np.bincount(component).argmax()
    return name, links[kept][:, kept], torch.from_numpy(y[kept].astype(np.int64))


def labelled(y, rate, split):
    """Return a mask. For one split, that of fewer labels a class lies within that of more."""
    order, mask = np.random.default_rng(split).permutation(len(y)), torch.zeros(len(y), dtype=bool)
    if rate < 1:
        mask[order[: round(rate * len(y))]] = True
    else:
        for value in y.unique():
            mask[order[(y[order] == value).numpy()][:rate]] = True
    return mask


def percent_right(classes, y, hidden):
    return 100 * float((classes == y)[hidden].double().mean())


def chosen(y, graph, mask, seed):
    return tg_rsf.classify(y, graph, mask, seed=seed, progress=False).classes


def fixed(y, graph, mask, seed, **options):
    return RSFLabelPropagation(seed=seed, progress=False, **options).predict(y, graph, mask)


def accuracies(name, method):
    """The mean accuracy on the unlabelled nodes, at each rate."""
    _, links, y = largest_component(name)
    graph, found = tg_rsf.Graph(links), np.zeros(len(RATES))
    for column, rate in enumerate(RATES.values()):
        splits = SPLITS_FOR_ONE_LABEL if rate == 1 else SPLITS
        for split in splits:
            mask = labelled(y, rate, split)
            found[column] += percent_right(method(y, graph, mask, split), y, ~mask) / len(splits)
    return found


def gains():
    names = FITTED + HELD_OUT + FURTHER
    gain = {name: accuracies(name, chosen) - accuracies(name, fixed) for name in names}

    def row(label, group, pars=(-WORST_LOSS,) * 4):
        means = np.mean([gain[name] for name in group], axis=0).round(1) + 0.0
        return [label, *map(harness.loss_below, pars, means.tolist())]

    def rows(group):
        return [row(largest_component(name)[0], [name]) for name in group]

    harness.print_table(
        f"Points of accuracy that `classify` gains over the layer's defaults: means of "
        f"{len(SPLITS)} splits of the largest component, or {len(SPLITS_FOR_ONE_LABEL)} with one "
        "label a class",
        ["graph", *RATES],
        [
            *rows(FITTED),
            row("*mean of those three, on which the prior was fixed*", FITTED),
            *rows(HELD_OUT),
            row("*mean of those four*", HELD_OUT),
            row("*mean of all seven*", FITTED + HELD_OUT, GOALS),
            *rows(FURTHER),
        ],
    )


def published():
    # The differences are tenths of a point, which ten splits cannot tell from noise.
    rows, splits = [], range(harness.sized(50, 1))
    for name, theirs in PUBLISHED.items():
        label, links, y = largest_component(name)
        graph, found = tg_rsf.Graph(links), []
        for split in splits:
            train, seen = labelled(y, 20, split), labelled(y, 50, split)
            result = tg_rsf.classify(y, graph, train, val_mask=seen & ~train, seed=split)
            both = fixed(y, graph, train, split), result.classes
            found.append([percent_right(classes, y, ~seen) for classes in both])
        rows.append([label, theirs, *np.mean(found, axis=0).tolist()])
    rows.append(["*mean*", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    harness.print_table(
        f"Accuracy in percent with 20 labels a class and 30 for validation: means of {len(splits)} "
        "splits of the largest component",
        ["graph", "Shchur et al. 2018", "the layer's defaults", "`classify`"],
        [[*row[:3], harness.loss_below(row[1], row[3])] for row in rows],
    )


def options():
    settings = {
        "`sigma=0`": {"sigma": 0},
        "`sigma=1`": {"sigma": 1},
        "`balance=True`": {"balance": True},
        "`alpha=0.99`": {"alpha": 0.99},
        "`alpha=0.99, sigma=0`": {"alpha": 0.99, "sigma": 0},
        "`alpha=0.99, sigma=0, balance=True`": {"alpha": 0.99, "sigma": 0, "balance": True},
        "`keep_labels=True`": {"keep_labels": True},
    }
    usual, rows = np.mean([accuracies(name, fixed) for name in FITTED], axis=0), []
    for label, setting in settings.items():
        found = np.mean([accuracies(name, partial(fixed, **setting)) for name in FITTED], axis=0)
        rows.append([label, *((found - usual).round(1) + 0.0).tolist()])
    harness.print_table(
        f"Points of accuracy gained over the layer's defaults: means over {', '.join(FITTED)}",
        ["options", *RATES],
        rows,
    )


def cost():
    rows = []
    for name in FITTED + HELD_OUT:
        label, links, y = largest_component(name)
        edge_index, mask, ratios = harness.edge_index_of(links), labelled(y, 20, 0), []
        for graphs in [edge_index] * 2, [tg_rsf.Graph(links), tg_rsf.Graph(links)]:
            jobs = {
                "classify": harness.sampling_anew(chosen, y, graphs[0], mask),
                "predict": harness.sampling_anew(fixed, y, graphs[1], mask, alpha=0.99),
            }
            seconds = harness.best_times(jobs, 4)
            ratio = seconds["classify"] / seconds["predict"]
            ratios += [
                1e3 * seconds["classify"],
                {"loss": ratio} if ratio > MOST_PREDICTS else ratio,
            ]
        rows.append([label, *ratios[:2], ratios[3]])
    harness.print_table(
        "The time of `classify` by leave-one-out, with 20 labels a class, on one thread",
        ["graph", "ms", "times one `predict` at α = 0.99", "the same, each on a used `Graph`"],
        rows,
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, gains, published, options, cost)

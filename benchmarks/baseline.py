"""`classify(x=)` and `regress` with their defaults, on real graphs that are made undirected."""

from functools import cache, partial
from statistics import fmean, geometric_mean
from types import SimpleNamespace

import harness
import numpy as np
import scipy.sparse
import torch
from harness import loss_below, print_table, sized, timed
from sklearn.metrics import r2_score, roc_auc_score
from torch_geometric.nn import GCN, MLP, CorrectAndSmooth
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

import tg_rsf

ALIKE = (
    *("cora", "citeseer", "pubmed"),
    *("amazon_photo", "amazon_computers", "coauthor_cs", "coauthor_physics"),
)
UNLIKE = (
    *("chameleon_filtered", "squirrel_filtered", "actor"),
    *("texas", "cornell", "wisconsin", "minesweeper", "tolokers"),
)
BY_AUC = "minesweeper", "tolokers"
# Labels for each class, or a share of all nodes.
RATES = {"3 a class": 3, "20 a class": 20, "5% of the nodes": 0.05}
DRAWS = range(sized(5, 1))
EPOCHS, HIDDEN = sized(200, 2), 64
# The peers take long, so they are trained on this many of the published splits.
SPLITS_FOR_PEERS = 2
# All epochs cost the same, so dense features, which take minutes, are timed on this many.
TIMED_EPOCHS = 3


@cache
def load(name):
    arrays = {}
    for path in harness.DATA / f"{name}.npz", harness.DATA / f"{name}_features.npz":
        arrays |= np.load(path) if path.exists() else {}
    if "x_data" in arrays:
        parts = tuple(arrays[f"x_{part}"] for part in ("data", "indices", "indptr"))
        arrays["x"] = scipy.sparse.csr_array(parts, tuple(arrays["x_shape"]), np.float32)
    arrays["edge_index"] = harness.edge_index_of(
        harness.simple(*arrays["edge_index"], len(arrays["y"]))
    )
    return SimpleNamespace(name=name, **arrays)


def splits(data):
    """Return the training, validation and test mask of each published split."""
    masks = data.train_mask, data.val_mask, data.test_mask
    found = list(zip(*(mask.reshape(len(mask), -1).T for mask in masks), strict=True))
    return sized(found, found[:1])


def drawn(y, rate, seed):
    order, mask = np.random.default_rng(seed).permutation(len(y)), np.zeros(len(y), bool)
    if rate < 1:
        mask[order[: round(rate * len(y))]] = True
    else:
        for value in np.unique(y):
            mask[order[y[order] == value][:rate]] = True
    return mask


def percent(data, scores, mask):
    y, scores = data.y[mask], np.asarray(scores)[mask]
    if data.name in BY_AUC:
        return 100 * roc_auc_score(y, scores[:, 1] - scores[:, 0])
    return 100 * float((scores.argmax(axis=1) == y).mean())


def classified(data, train, val=None, seed=0):
    given = data.y, data.edge_index, train
    return tg_rsf.classify(*given, x=data.x, val_mask=val, seed=seed, progress=False)


def trained(model, inputs, data, train, val, epochs=EPOCHS):
    """Train as PyG's examples do, and return the scores of the best epoch on `val`."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    y, best = torch.from_numpy(data.y).long(), (-1.0, None)
    for _ in range(epochs):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model.train()(*inputs)[train], y[train]).backward()
        optimizer.step()
        with torch.no_grad():
            scores = model.eval()(*inputs)
        best = max(best, (percent(data, scores, val), scores), key=lambda pair: pair[0])
    return best[1]


def sparse_inputs(data):
    """The features and the edges in the forms that torch multiplies fastest."""
    is_sparse = scipy.sparse.issparse(data.x) and data.x.nnz < 0.05 * np.prod(data.x.shape)
    x = harness.torch_csr(data.x) if is_sparse else dense(data.x)
    return x, to_torch_csr_tensor(*gcn_norm(data.edge_index, num_nodes=len(x)), len(x))


def dense(x):
    return torch.from_numpy(x.toarray() if scipy.sparse.issparse(x) else x).float()


def gcn(data, inputs, train, val, epochs=EPOCHS, **options):
    torch.manual_seed(0)
    model = GCN(data.x.shape[1], HIDDEN, 2, int(data.y.max()) + 1, dropout=0.5, **options)
    return trained(model, inputs, data, train, val, epochs)


def corrected_and_smoothed(data, train, val):
    torch.manual_seed(0)
    model = MLP([data.x.shape[1], HIDDEN, int(data.y.max()) + 1], dropout=0.5, norm=None)
    guess = trained(model, sparse_inputs(data)[:1], data, train, val).softmax(dim=1)
    given = torch.from_numpy(data.y[train]).long(), torch.from_numpy(train), data.edge_index
    layer = CorrectAndSmooth(50, 0.8, 50, 0.8)
    return layer.smooth(layer.correct(guess, *given), *given)


def with_mean(rows, label, mean=fmean):
    return [*rows, [f"*{label}*", *map(mean, list(zip(*rows, strict=True))[1:])]]


def published():
    torch.set_num_threads(2)

    def row(name):
        data, found = load(name), []
        for train, val, test in splits(data):
            result = classified(data, train, val)
            found.append(percent(data, result.proba, test))
        return [name, fmean(found)]

    alike, unlike = ([row(name) for name in sized(g, g[:1])] for g in (ALIKE, UNLIKE))
    print_table(
        "Test score in percent, as a mean over the published splits, with `val_mask`",
        ["graph", "`classify`"],
        with_mean(alike, "mean where neighbours agree") + with_mean(unlike, "mean of the others"),
    )


def peers():
    torch.set_num_threads(2)
    scores, times = [], []
    classified(load("cora"), *splits(load("cora"))[0][:2])
    for name in sized(ALIKE + UNLIKE, ["texas"]):
        data, found = load(name), []
        for train, val, test in splits(data)[:SPLITS_FOR_PEERS]:
            ours, result = timed(partial(classified, data, train, val))
            fast = partial(gcn, data, sparse_inputs(data), train, val, normalize=False)
            best, theirs = timed(fast)
            outputs = result.proba, theirs, corrected_and_smoothed(data, train, val)
            found.append([percent(data, each, test) for each in outputs])
        usual = partial(gcn, data, (dense(data.x), data.edge_index), train, val, cached=True)
        usual = timed(partial(usual, epochs=TIMED_EPOCHS))[0] * EPOCHS / TIMED_EPOCHS
        scores.append([name, *np.mean(found, axis=0)])
        times.append([name, ours, usual / ours, best / ours])
    scores, times = with_mean(scores, "mean"), with_mean(times, "mean", geometric_mean)
    header = ["graph", "`classify`", "GCN", "Correct and Smooth", "`classify`, seconds"]
    print_table(
        "Test score in percent, and time on two threads, whose mean is geometric",
        [*header, "times faster than the GCN", "than the GCN on sparse tensors"],
        [
            [
                name,
                loss_below(max(others), own),
                *others,
                seconds,
                *map(partial(loss_below, 1), gains),
            ]
            for (name, own, *others), (_, seconds, *gains) in zip(scores, times, strict=True)
        ],
    )


def few_labels():
    torch.set_num_threads(2)
    rows = []
    for name in sized([*ALIKE, "flickr_attributed"], ["cora"]):
        data, means = load(name), {}
        for rate in RATES.values():
            found = []
            for seed in DRAWS:
                mask = drawn(data.y, rate, seed)
                result = classified(data, mask, seed=seed)
                right = percent(data, result.proba, ~mask)
                confidence = 100 * float(result.proba[~mask].amax(dim=1).mean())
                found.append([right, abs(confidence - right), abs(100 * result.score - right)])
            means[rate] = np.mean(found, axis=0)
        rows.append([name, *(right for right, _, _ in means.values()), *means[20][1:]])
    print_table(
        f"Accuracy in percent without `val_mask`: means over {len(DRAWS)} random splits",
        ["graph", *RATES, "at 20: points from the mean confidence", "and from `.score`"],
        with_mean(rows, "mean"),
    )


def other_targets():
    torch.set_num_threads(2)
    rows = []
    for name in sized(["county_2016", "twitch_ptbr"], ["twitch_ptbr"]):
        data, found = load(name), []
        # The last column of the counties' features is the target itself.
        x = data.x[:, :-1] if name == "county_2016" else data.x
        for seed in DRAWS:
            mask = drawn(data.y, 0.6, seed)
            result = tg_rsf.regress(data.y, data.edge_index, mask, x=x, seed=seed, progress=False)
            low, high = (bound.numpy() for bound in result.interval(0.9))
            held = ((low <= data.y) & (data.y <= high))[~mask].mean()
            found.append([r2_score(data.y[~mask], result.values[~mask]), result.score, held])
        rows.append([name, "R², from 60% of the nodes", *np.mean(found, axis=0)])
    for name in sized(["blogcatalog_multilabel"], []):
        data, found = load(name), []
        for seed in DRAWS[:2]:
            mask = drawn(data.y, 0.5, seed)
            result = tg_rsf.classify(data.y, data.edge_index, mask, seed=seed, progress=False)
            truth, places = data.y[~mask] > 0, (-result.proba[~mask]).argsort(1).argsort(1).numpy()
            found.append((truth & (places < truth.sum(axis=1)[:, None])).sum() / truth.sum())
        rows.append([name, "micro F1, from half, given each node's count", fmean(found), "", ""])
    header = ["graph", "measure", "on the other nodes", "`.score`", "share within the 90% interval"]
    print_table("Values, and several labels a node: means over random splits", header, rows)


def large():
    torch.set_num_threads(2)
    graph = tg_rsf.Graph(harness.community_graph(10**6))
    x = harness.gaussian(graph.num_nodes, 128)
    smooth = harness.sampling_anew(tg_rsf.smooth, x, graph, alpha=0.1, progress=False)
    y = smooth()[:, :10].argmax(dim=1)
    mask = torch.arange(len(y)) % 10 == 0
    once = harness.best_times({"smooth": smooth}, 2)["smooth"]
    job = partial(tg_rsf.classify, y, graph, mask, x=x, seed=0, progress=False)
    peak, _, (seconds, _) = harness.traced(partial(timed, job))
    print_table(
        f"`classify` on {len(y):,} nodes with 128 features, 10 classes and a tenth labelled",
        ["seconds", "times one `smooth`", "peak memory, in copies of `x`"],
        [[seconds, seconds / once, peak / x.nbytes]],
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, published, peers, few_labels, other_targets, large)

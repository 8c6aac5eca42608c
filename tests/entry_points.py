"""Every public entry point in one form: how to build it, call it, and what it should give."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from reference import dense_operator
from scipy.optimize import brentq
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import GDC

import tg_rsf
from tg_rsf import loader, nn, transforms

ALPHA, Q = 0.2, 0.5
CANDIDATES, NOISE = [0.1, 1.0, 10.0], 0.1
KEEP = 0.8
THRESHOLD = {"method": "threshold", "eps": 1e-3}
LINK = ("node", "links", "node")


class Inputs(NamedTuple):
    edge_index: Any
    edge_weight: Any
    x: Any
    y: Any
    mask: Any

    @property
    def edges(self):
        return self.edge_index, self.edge_weight

    def data(self):
        fields = self._replace(mask=None)._asdict()
        if getattr(self.edge_index, "layout", torch.strided) != torch.strided:
            fields["adj_t"] = fields.pop("edge_index")
        return Data(**fields, train_mask=self.mask, num_nodes=len(self.y))


class GivenChoices(NamedTuple):
    truth: Callable


class Entry(NamedTuple):
    """`call(f, inputs)` gives a tensor, from the public function or an instance of the class.

    `truth(matrix, inputs)` is what dense algebra gives, to within the relative error `limit`.
    Where the call makes choices, `truth` is a `GivenChoices`, and also gets the call's result.
    `reads` names the inputs that it takes besides the graph.
    """

    public: Callable
    options: dict
    call: Callable
    truth: Callable
    reads: str = ""
    limit: float = 0.03

    @property
    def parameters(self):
        return inspect.signature(self.public).parameters

    def build(self, inputs, **options):
        """Return the function or the object, with those of the options that it has."""
        options = {"seed": 0, "num_nodes": len(inputs.y), **self.options, **options}
        options = {name: value for name, value in options.items() if name in self.parameters}
        if not inspect.isclass(self.public):
            return lambda *given, **named: self.public(*given, **named, **options)
        if "edge_index" in self.parameters:
            return self.public(*inputs.edges, **options)
        if "data" in self.parameters:
            return self.public(inputs.data(), input_nodes=inputs.mask, batch_size=9999, **options)
        return self.public(**options)

    def run(self, inputs, **options):
        return self.call(self.build(inputs, **options), inputs)


def smoothed(matrix, i):
    return dense_operator(matrix, alpha=ALPHA) @ i.x


def two_hops(matrix, i):
    step = 2 * torch.eye(len(matrix)) - dense_operator(matrix, alpha=0.5).inverse()
    return step @ step @ i.x


def harmonic(matrix, i):
    # A trace of q leaves zeros where no known value reaches.
    laplacian = torch.diag(matrix.sum(1) + 1e-14) - matrix
    system = torch.where(i.mask[:, None], torch.eye(len(matrix)), laplacian)
    return torch.linalg.solve(system, i.x * i.mask[:, None])


def one_hot(i):
    return torch.eye(3, dtype=torch.float64)[i.y] * i.mask[:, None]


def spread(matrix, scores):
    return dense_operator(matrix, alpha=ALPHA, add_self_loops=False) @ scores


def label_scores(matrix, i):
    return spread(matrix, one_hot(i))


def left_out_scores(matrix, i):
    operator = dense_operator(matrix, alpha=ALPHA, add_self_loops=False)
    return operator.fill_diagonal_(0) @ one_hot(i)


def kept_labels(matrix, i):
    return harmonic(matrix, i._replace(x=one_hot(i)))


def classes_and_setting(f, i):
    result = on_labels(f, i)
    setting = [result.options[name] for name in ("alpha", "sigma", "balance")]
    classes = result.classes.double()
    return torch.cat([classes, classes.new_tensor(setting)])


def best_classes(matrix, i, found):
    """Each node's class under the setting that was chosen. Of near ties, the one that was found."""
    classes, (alpha, sigma, balance) = found[:-3].long(), found[-3:].tolist()
    labels = one_hot(i) / (one_hot(i).sum(0).clamp(min=1) if balance else 1)
    operator = dense_operator(matrix, alpha=1 - alpha, add_self_loops=False, exponent=1 - sigma)
    scores = operator @ labels
    best, best_class = scores.max(1)
    is_near = scores[torch.arange(len(scores)), classes] >= 0.98 * best
    best_class = torch.where(is_near & (classes >= 0), classes, best_class)
    return torch.cat([best_class.where(best > 1e-12, -1), found[-3:]])


def risks(matrix, i):
    """Stein's unbiased estimate of the squared error, for each candidate."""
    if not matrix.any():
        # Every q then gives x itself, so no candidate is tried.
        return torch.zeros(1)
    operators = [dense_operator(matrix, q=q) for q in CANDIDATES]
    return torch.stack(
        [
            (i.x - k @ i.x).square().mean() + NOISE**2 * (2 * k.diagonal().mean() - 1)
            for k in operators
        ]
    )


def reweighted(matrix, i, found):
    """The kept edges, each over its chance: weight times resistance, scaled, and at most 1."""
    laplacian = torch.diag(matrix.sum(1)) - matrix
    inverse = torch.linalg.pinv(laplacian, hermitian=True, rtol=1e-14)
    share = matrix * (inverse.diagonal() + inverse.diagonal()[:, None] - 2 * inverse)

    def excess(scale):
        return float((scale * share[matrix > 0]).clamp(max=1).sum() - KEEP * (matrix > 0).sum())

    chance = (share * (brentq(excess, 1, 1e12) if excess(1) < 0 else 1)).clamp(max=1)
    return torch.where((matrix > 0) & ((found > 0) | (chance > 0.999)), matrix / chance, 0)


def by_pyg_gdc(matrix, i):
    data = Data(edge_index=i.edge_index, edge_attr=i.edge_weight.float(), num_nodes=len(i.y))
    data = GDC(sparsification_kwargs=dict(THRESHOLD))(data)
    return as_dense(data.edge_index, data.edge_attr.double(), i)


def corrected_and_smoothed(matrix, i):
    error = one_hot(i) - i.x * i.mask[:, None]
    spread_error = spread(matrix, error)
    scale = error.abs().sum() / i.mask.sum() / spread_error.abs().sum(1, keepdim=True)
    corrected = i.x + scale.where(scale <= 1000, 1) * spread_error
    return spread(matrix, torch.where(i.mask[:, None], one_hot(i), corrected))


def resistances(matrix, i):
    inverse, (a, b) = dense_operator(matrix, q=Q) / Q, i.edge_index
    return inverse[a, a] + inverse[b, b] - 2 * inverse[a, b]


def personalised(matrix, i):
    """Each masked node's PageRank. A walk at a dead end starts again."""
    moves = torch.nn.functional.normalize(matrix.T, p=1, dim=1, eps=1e-300)
    visits = (torch.eye(len(matrix)) - (1 - ALPHA) * moves).inverse()[i.mask]
    return visits / visits.sum(1, keepdim=True)


def as_dense(index, weight, i):
    size = len(i.y)
    return weight.new_zeros(size, size).index_put(tuple(index), weight, accumulate=True)


def pagerank_rows(f, i):
    rows = as_dense(*f(*i.edges, sources=i.mask), i)
    return rows[rows.any(1)]


def root_shares(f, i):
    roots = f(*i.edges).root.long().T
    counts = roots.new_zeros(len(i.y), len(i.y)).scatter_add(1, roots, torch.ones_like(roots))
    return counts.double() / roots.size(1)


def rewired(transform, i, key):
    data = transform(i.data())
    if "adj_t" in data:
        return data.adj_t.to_dense().T
    return as_dense(data.edge_index, data[key].flatten(), i)


def first_batch(batches, i):
    batch = next(iter(batches))
    return batch.x.new_zeros(batch.batch_size, 3).index_add(
        0,
        batch.edge_index[1],
        batch.edge_weight[:, None].to(batch.x) * batch.x[batch.edge_index[0]],
    )


def several_types(transform, i):
    data = HeteroData({LINK: {"edge_index": i.edge_index, "edge_weight": i.edge_weight}})
    data["node"].x, data["node"].num_nodes = i.x, len(i.y)
    return transform(data)["node"].x


def on_features(f, i):
    return f(i.x, *i.edges)


def on_labels(f, i):
    return f(i.y, i.edge_index, i.mask, i.edge_weight)


def first_feature(f, i):
    """Predict a column of the features, which any graph must leave easy."""
    return f(i.x[:, 0], i.edge_index, i.mask, i.edge_weight, x=i.x).values


def writes(key):
    return lambda transform, i: transform(i.data())[key]


SMOOTHING, LABELS = {"alpha": ALPHA}, {"alpha": 1 - ALPHA}

ENTRIES = {
    "smooth": Entry(tg_rsf.smooth, SMOOTHING, on_features, smoothed, "x"),
    "exact": Entry(tg_rsf.exact, SMOOTHING, on_features, smoothed, "x"),
    "estimate": Entry(
        tg_rsf.estimate, SMOOTHING, lambda f, i: on_features(f, i).value, smoothed, "x"
    ),
    "Smoother": Entry(tg_rsf.Smoother, SMOOTHING, lambda f, i: f(i.x), smoothed, "x"),
    "diffuse": Entry(tg_rsf.diffuse, {"hops": 2}, on_features, two_hops, "x"),
    "precompute": Entry(tg_rsf.precompute, SMOOTHING, on_features, smoothed, "x"),
    "interpolate": Entry(
        tg_rsf.interpolate,
        {"fill_value": 0.0},
        lambda f, i: f(i.x, i.mask, *i.edges),
        harmonic,
        "x mask",
    ),
    "diagonal": Entry(
        tg_rsf.diagonal,
        {"q": Q},
        lambda f, i: f(*i.edges).value,
        lambda matrix, i: dense_operator(matrix, q=Q).diagonal(),
        limit=0.1,
    ),
    "trace": Entry(
        tg_rsf.trace,
        {"q": Q},
        lambda f, i: f(*i.edges).value,
        lambda matrix, i: dense_operator(matrix, q=Q).trace(),
        limit=0.1,
    ),
    "resistance": Entry(
        tg_rsf.resistance, {"q": Q}, lambda f, i: f(*i.edges).value, resistances, limit=0.15
    ),
    "pagerank": Entry(
        tg_rsf.pagerank, {**SMOOTHING, "eps": 1e-7}, pagerank_rows, personalised, "mask"
    ),
    "pagerank_scores": Entry(
        tg_rsf.pagerank_scores,
        SMOOTHING,
        lambda f, i: f(*i.edges, restart=torch.eye(len(i.y), device="cpu")[:, :3]).T,
        lambda matrix, i: personalised(matrix, i._replace(mask=torch.arange(len(i.y)) < 3)),
    ),
    "sample_forests": Entry(
        tg_rsf.sample_forests,
        {"q": 10 * Q, "num_forests": 2000},
        root_shares,
        lambda matrix, i: dense_operator(matrix, q=10 * Q),
        limit=0.2,
    ),
    "sample_rows": Entry(
        tg_rsf.sample_rows,
        {**SMOOTHING, "num_samples": 2000},
        lambda f, i: f(*i.edges, nodes=i.mask).to_dense(),
        lambda matrix, i: dense_operator(matrix, alpha=ALPHA)[i.mask],
        "mask",
        0.1,
    ),
    "select_q": Entry(
        tg_rsf.select_q,
        {"candidates": CANDIDATES, "noise_std": NOISE},
        lambda f, i: on_features(f, i).scores,
        risks,
        "x",
    ),
    "label_propagation": Entry(tg_rsf.label_propagation, LABELS, on_labels, label_scores, "mask"),
    "classify": Entry(
        tg_rsf.classify, {}, classes_and_setting, GivenChoices(best_classes), "mask", 1e-6
    ),
    "regress": Entry(tg_rsf.regress, {}, first_feature, lambda _, i: i.x[:, 0], "mask", 0.3),
    "nn.RSFPropagate": Entry(nn.RSFPropagate, SMOOTHING, on_features, smoothed, "x"),
    "nn.RSFHeteroPropagate": Entry(
        nn.RSFHeteroPropagate,
        SMOOTHING,
        lambda f, i: f({"node": i.x}, {LINK: i.edge_index}, {LINK: i.edge_weight})["node"],
        smoothed,
        "x",
    ),
    "nn.RSFLabelPropagation": Entry(
        nn.RSFLabelPropagation, LABELS, on_labels, label_scores, "mask"
    ),
    "nn.RSFLabelPropagation with keep_labels": Entry(
        nn.RSFLabelPropagation, {"keep_labels": True}, on_labels, kept_labels, "mask"
    ),
    "nn.RSFCorrectAndSmooth": Entry(
        nn.RSFCorrectAndSmooth,
        {"correction_alpha": 1 - ALPHA, "smoothing_alpha": 1 - ALPHA},
        lambda f, i: f(i.x, i.y, i.mask, *i.edges),
        corrected_and_smoothed,
        "x mask",
    ),
    "transforms.RSFPropagate": Entry(
        transforms.RSFPropagate, SMOOTHING, writes("x"), smoothed, "x"
    ),
    "transforms.RSFPropagate over several types": Entry(
        transforms.RSFPropagate, {**SMOOTHING, "edge_type": "all"}, several_types, smoothed, "x"
    ),
    "transforms.Diffuse": Entry(transforms.Diffuse, {"hops": 2}, writes("x"), two_hops, "x"),
    "transforms.RSFFeaturePropagation": Entry(
        transforms.RSFFeaturePropagation,
        {"missing_mask": "train_mask", "fill_value": 0.0},
        writes("x"),
        lambda matrix, i: harmonic(matrix, i._replace(mask=~i.mask)),
        "x mask",
    ),
    "transforms.RSFLabelPropagation": Entry(
        transforms.RSFLabelPropagation, LABELS, writes("y_soft"), left_out_scores, "mask"
    ),
    "transforms.RSFPositionalEncoding": Entry(
        transforms.RSFPositionalEncoding,
        {"alpha": [ALPHA]},
        writes("return_pe"),
        lambda matrix, i: dense_operator(matrix.T, alpha=ALPHA).diagonal()[:, None],
        limit=0.1,
    ),
    "transforms.RSFSparsify": Entry(
        transforms.RSFSparsify,
        {"keep": KEEP},
        lambda f, i: rewired(f, i, "edge_weight"),
        GivenChoices(reweighted),
        limit=0.1,
    ),
    "transforms.SparseGDC": Entry(
        transforms.SparseGDC,
        {"sparsification_kwargs": THRESHOLD},
        lambda f, i: rewired(f, i, "edge_attr"),
        by_pyg_gdc,
    ),
    "loader.RSFLoader": Entry(
        loader.RSFLoader,
        {**SMOOTHING, "num_samples": 2000},
        first_batch,
        lambda matrix, i: smoothed(matrix, i)[i.mask],
        "mask",
        0.1,
    ),
}

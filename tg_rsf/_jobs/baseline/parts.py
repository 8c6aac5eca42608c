"""The parts of a baseline: simple predictors from the features, the graph and the labels.

A channel is the features themselves, their means over neighbours, or their smoothing. Each gets a
learner. The labels are propagated, and a learner also finds what the neighbours' labels say where
neighbours differ. No part's prediction at a labelled node has seen that node's label.

A part is fitted on a few nodes' rows alone. Channels are linear, so it later predicts all nodes by
smoothing one column for each target. Hence only one channel is ever held whole, and a part that
gets no weight costs nothing more.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
import torch

from ..._graph import Graph
from ..._problem.csr import with_weights
from ..._runtime.arrays import Array, Csr
from ..._runtime.executor import Executor
from ..._torch.options import Options, Smoothing
from ..labels import label_smoothing, left_out_scores
from ..precompute import Features
from ..smoothing import propagate
from .features import WIDTH, Encoded, embed_words, encode, leading_directions, standardise
from .learners import NUM_FOLDS, Linear, Task, random_forest, ridge, self_trained

# The teleport probabilities at which the features are smoothed, and the trust in each.
_SMOOTHINGS = {0.5: 1.0, 0.15: 2.0, 0.05: 2.0}
# The alphas of label propagation, and the trust in each.
_PROPAGATIONS = {0.6: 0.25, 0.95: 0.5}
# For values, the errors of these parts are propagated too, at these alphas.
_CORRECTED = ("features and neighbours' means", "trees with the graph", "kernel with the graph")
_ALPHAS_OF_ERRORS = (0.4, 0.8)
# The trust in the other parts. It is the share of the weight that each gets without evidence.
_TRUST_IN_FEATURES = 0.5
_LITTLE_TRUST = 0.1
# A node's mean of the labels is shrunk as if this share of a typical node's mass were average.
_SHRINKAGE = 0.05
# From this width on, a smoothed row's direction says more about a class than its length does.
_LEAST_WIDTH_FOR_DIRECTIONS = 32
# Self-training pays up to this many labels a class, and trees from this many labels in all.
_MOST_LABELS_FOR_GUESSES = 100
_LEAST_LABELS_FOR_TREES = 40
# Trees get the neighbours' means of this many columns at most, or else of as many directions.
_MOST_COLUMNS_TO_AVERAGE = 24
# So few columns also get a Gaussian kernel, whose width is this many times their typical distance.
_KERNEL_WIDTH = 1.0
# The neighbours' means are taken over this many columns at a time.
_COLUMNS_AT_ONCE = 32
# A kernel's features are made for this many rows at a time.
_ROWS_AT_ONCE = 8192
# In place of features, the graph is embedded in about this many numbers, and at least this width.
_ENTRIES_OF_EMBEDDING = 1 << 25
_LEAST_WIDTH_OF_EMBEDDING = 16
# The progress bar takes this many steps in `fit_parts`.
NUM_STAGES = 6 + len(_SMOOTHINGS)


class Part(NamedTuple):
    """A predictor: its `rows` at the task's nodes, and a function that predicts every node.

    It counts towards the `baseline` of that name, if it uses nothing else.
    """

    name: str
    baseline: Literal["features", "labels"] | None
    trust: float
    rows: Array
    predict: Callable[[], Array]


def _averaging_matrix(graph: Graph, links: Csr) -> tuple[scipy.sparse.csr_array, Array]:
    """Return the matrix that takes the mean over those links, and the logarithm of the degrees."""
    topology = graph._topology
    indptr, indices, weights = with_weights(links)
    shape = (graph.num_nodes,) * 2
    kind = np.int32 if max(indices.size, graph.num_nodes) < 2**31 else np.int64
    columns = topology.order.astype(kind)[indices]
    matrix = scipy.sparse.csr_array((weights, columns, indptr.astype(kind)), shape)
    degree = matrix.sum(axis=1)
    matrix.data = (weights / degree.repeat(np.diff(matrix.indptr))).astype(np.float32)
    typical = np.median(links.weights) if links.weights.size else 1.0
    return matrix[topology.rank], np.log1p(degree / typical).astype(np.float32)[topology.rank]


class Sources:
    """What the parts are made from, for any task: the graph, its means, and the encoded features.

    `means` has a matrix for each direction in which edges can be followed. Without features, a
    node's neighbours stand in for its words.
    """

    def __init__(
        self, graph: Graph, features: Features | None, options: Options, executor: Executor
    ) -> None:
        self.graph = graph
        self.options = options
        self.executor = executor
        self.random = np.random.default_rng(int(options.seed_bits()) % 2**63)
        topology = graph._topology
        directions = [topology.matrix, topology.transposed][: 1 + graph.directed]
        found = [_averaging_matrix(graph, links) for links in directions]
        self.means = [matrix for matrix, _ in found]
        self.degrees = standardise(np.column_stack([degree for _, degree in found]))
        self.has_features = features is not None
        self.x = self._embedding() if features is None else encode(features, self.random, executor)

    def _embedding(self) -> Encoded:
        size = self.graph.num_nodes
        links = scipy.sparse.csr_array(sum(self.means, scipy.sparse.eye_array(size)))
        links.data[:] = 1
        width = int(np.clip(_ENTRIES_OF_EMBEDDING // size, _LEAST_WIDTH_OF_EMBEDDING, WIDTH))
        return Encoded(embed_words(links, width, self.random), _LEAST_WIDTH_OF_EMBEDDING)

    def smoothed(self, columns: Array, alpha: float) -> Array:
        smoothing = Smoothing(alpha, teleports=True)
        return propagate(
            torch.from_numpy(columns), self.graph, None, smoothing, self.options
        ).numpy()


def fit_parts(sources: Sources, task: Task) -> list[Part]:
    """Fit every part that suits the task, and show the progress."""
    parts: list[Part] = []
    stages = [
        _on_features(sources, task),
        *(_on_smoothed(sources, task, alpha) for alpha in _SMOOTHINGS),
        _on_means(sources, task),
        _trees(sources, task),
        _kernels(sources, task),
        _on_labels(sources, task),
        _propagations(sources, task, parts),
    ]
    for stage in stages:
        for part in stage:
            sources.executor.check()
            parts.append(part)
        sources.executor.progress.advance()
    return parts


def _learners(task: Task) -> Iterator[tuple[str, Callable[[Array, Task], Linear]]]:
    yield "", ridge
    count, width = task.fitted.shape
    is_scarce = count <= min(_MOST_LABELS_FOR_GUESSES * width, len(task.nodes) / 3)
    if task.kind == "classes" and is_scarce:
        yield ", self-trained", self_trained


def _linear_part(name: str, trust: float, fit: Linear, channel: Callable[[Array], Array]) -> Part:
    """Return the part for a fit. `channel` multiplies all of the channel's rows by a matrix."""
    return Part(name, None, trust, fit.rows, lambda: channel(fit.weights) - fit.shift)


def _on_features(sources: Sources, task: Task) -> Iterator[Part]:
    x = sources.x.vectors
    for suffix, learner in _learners(task) if sources.has_features else ():
        fit = learner(x[task.nodes], task)
        part = _linear_part(f"features{suffix}", _TRUST_IN_FEATURES, fit, x.dot)
        yield part._replace(baseline="features")


def _on_smoothed(sources: Sources, task: Task, alpha: float) -> Iterator[Part]:
    x = sources.x.vectors
    whole = sources.smoothed(x, alpha)
    if task.kind != "values" and x.shape[1] >= _LEAST_WIDTH_FOR_DIRECTIONS:
        size = np.sqrt(np.einsum("ij,ij->i", whole, whole))[:, None]
        size[size == 0] = 1
    else:
        # Each row becomes a weighted mean, whatever the node's degree.
        size = np.maximum(sources.smoothed(np.ones((len(x), 1), np.float32), alpha), alpha)
    rows = whole[task.nodes] / size[task.nodes]
    del whole

    def channel(weights: Array) -> Array:
        return sources.smoothed(x @ weights, alpha) / size

    what = "features" if sources.has_features else "embedding"
    for suffix, learner in _learners(task):
        name = f"{what} smoothed at {alpha:g}{suffix}"
        yield _linear_part(name, _SMOOTHINGS[alpha], learner(rows, task), channel)


def _on_means(sources: Sources, task: Task) -> Iterator[Part]:
    """Regress on the features beside their means over one and two hops, which may count against."""
    x, means = sources.x.vectors, sources.means
    width = x.shape[1]
    degrees = sources.degrees * x[task.nodes].std(axis=0).max()
    rows = np.empty((len(task.nodes), 2 + len(means), width), np.float32)
    near = [matrix[task.nodes] for matrix in means]
    for first in range(0, width, _COLUMNS_AT_ONCE):
        sources.executor.check()
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        block = np.ascontiguousarray(x[:, columns])
        hops = [block[task.nodes], near[0] @ (means[0] @ block), *(m @ block for m in near)]
        rows[:, :, columns] = np.stack(hops, axis=1)
    rows = np.hstack([rows.reshape(len(rows), -1), degrees[task.nodes]])

    def channel(weights: Array) -> Array:
        own, second, *firsts, of_degrees = np.split(weights, width * np.arange(1, len(means) + 3))
        out = x @ own + means[0] @ (means[0] @ (x @ second)) + degrees @ of_degrees
        return sum((m @ (x @ first) for m, first in zip(means, firsts, strict=True)), out)

    what = "features" if sources.has_features else "embedding"
    yield _linear_part(f"{what} and neighbours' means", _LITTLE_TRUST, ridge(rows, task), channel)


def _trees(sources: Sources, task: Task) -> Iterator[Part]:
    """Fit one forest without the graph too, or the graph would get the credit for the trees."""
    if task.num_fitted < _LEAST_LABELS_FOR_TREES:
        return
    own = sources.x.vectors[:, : sources.x.num_leading]
    summary = own
    if own.shape[1] > _MOST_COLUMNS_TO_AVERAGE:
        summary = leading_directions(own, _MOST_COLUMNS_TO_AVERAGE // 2, sources.random)
    degrees = sources.degrees
    joined = np.hstack([summary, degrees])
    around = [matrix @ joined for matrix in sources.means]
    spread = sources.means[0] @ degrees**2 - around[0][:, summary.shape[1] :] ** 2
    tables = [own, degrees, spread, *around, sources.means[0] @ around[0]]
    del summary, joined

    def part(name: str, tables: list[Array]) -> Part:
        def table(nodes: Array) -> Array:
            return np.hstack([columns[nodes] for columns in tables])

        rows, predict = random_forest(table, task, sources.random, sources.executor)
        return Part(name, None, _LITTLE_TRUST, rows, lambda: predict(np.arange(len(own))))

    if sources.has_features:
        yield part("trees on features", [own])._replace(baseline="features")
    yield part("trees with the graph", tables)


def _kernels(sources: Sources, task: Task) -> Iterator[Part]:
    """Fit smooth functions of a few columns, by random Fourier features (Rahimi and Recht 2007)."""
    x = sources.x.vectors
    if x.shape[1] > _MOST_COLUMNS_TO_AVERAGE or task.num_fitted < _LEAST_LABELS_FOR_TREES:
        return

    def part(name: str, table: Array) -> Part:
        spread = 1 / (_KERNEL_WIDTH * np.sqrt(2 * table.var(axis=0).sum() or 1))
        waves = spread * sources.random.standard_normal((table.shape[1], WIDTH), np.float32)
        phases = 2 * np.pi * sources.random.random(WIDTH, np.float32)

        def channel(weights: Array) -> Array:
            runs = np.array_split(table, 1 + len(table) // _ROWS_AT_ONCE)
            return np.vstack([np.cos(rows @ waves + phases) @ weights for rows in runs])

        fit = ridge(np.cos(table[task.nodes] @ waves + phases), task)
        return _linear_part(name, _LITTLE_TRUST, fit, channel)

    if sources.has_features:
        yield part("kernel on features", x)._replace(baseline="features")
        yield part("kernel with the graph", np.hstack([x, *(m @ x for m in sources.means)]))


def _on_labels(sources: Sources, task: Task) -> Iterator[Part]:
    """Regress on the mean labels one and two hops away, which learns which classes attract which.

    Leaving one label out would not do here. In a clique the others' sum gives a node's own label
    away, to a learner that may count against it. So each fold is hidden from the features too.
    """
    count = task.num_fitted
    if count < 2 * NUM_FOLDS:
        return
    fitted = task.nodes[:count]
    first = [matrix[:, fitted] for matrix in sources.means]
    back = sources.means[-1]
    # The chance that two hops lead back to a labelled node.
    returns = back[fitted].multiply(first[0].T).sum(axis=1)[:, None]
    one_neighbour = 1 / np.maximum(np.diff(back.indptr), 1).astype(np.float32)[:, None]
    labels = np.column_stack([task.fitted, np.ones(count, np.float32)])

    def design(is_told: Array, nodes: Array) -> Array:
        """Return the rows of some nodes, of which the fitted ones come first."""
        told = labels * is_told[:, None]
        sums = [matrix @ told for matrix in first]
        second = back[nodes] @ sums[0]
        second[:count] -= returns * told
        blocks = [second, *(each[nodes] for each in sums)]
        return np.hstack([b[:, :-1] / (b[:, -1:] + one_neighbour[nodes]) for b in blocks])

    all_told = np.ones(count, bool)
    whole = ridge(design(all_told, task.nodes), task)
    fold = np.arange(count) % NUM_FOLDS
    for hidden in fold == np.arange(NUM_FOLDS)[:, None]:
        sources.executor.check()
        rows, targets = design(~hidden, fitted), task.fitted[~hidden]
        inner = Task(task.kind, fitted[~hidden], len(targets), targets - targets.mean(axis=0))
        fit = ridge(rows[~hidden], inner)
        whole.rows[:count][hidden] = rows[hidden] @ fit.weights - fit.shift

    def channel(weights: Array) -> Array:
        nodes = np.concatenate([fitted, np.arange(back.shape[0])])
        return design(all_told, nodes)[count:] @ weights

    part = _linear_part("neighbours' labels", _LITTLE_TRUST, whole, channel)
    yield part._replace(baseline="labels")


def _spread(sources: Sources, task: Task, targets: Array, alpha: float) -> Array:
    """Return each node's mean of the other fitted nodes' `targets`, weighted by propagation."""
    count = task.num_fitted
    fitted = task.nodes[:count]
    targets = targets - targets.mean(axis=0)
    seeds = np.zeros((sources.graph.num_nodes, targets.shape[1] + 1), np.float32)
    seeds[fitted] = np.column_stack([targets, np.ones(count)])
    given = torch.from_numpy(seeds), torch.from_numpy(seeds[:, -1] > 0), sources.graph
    sums = left_out_scores(*given, label_smoothing(alpha), sources.options, rough=True).numpy()
    mass = np.maximum(sums[:, -1:], 0)
    out = sums[:, :-1]
    # The mean that was taken off holds a node's own target, which this puts right.
    out[fitted] += mass[fitted] * targets / max(count - 1, 1)
    out = out / (mass + _SHRINKAGE * (float(np.median(mass[mass > 0])) if mass.any() else 1))
    return out.clip(targets.min(axis=0), targets.max(axis=0), out=out)


def _propagations(sources: Sources, task: Task, earlier: list[Part]) -> Iterator[Part]:
    """Propagate the labels. For values, also what the `earlier` parts on features leave over."""

    def part(name: str, trust: float, out: Array) -> Part:
        return Part(name, "labels", trust, out[task.nodes], lambda: out)

    if task.kind == "values" and sources.has_features:
        for model in [part for part in earlier if part.name in _CORRECTED]:
            errors = task.fitted - model.rows[: task.num_fitted]
            for alpha in _ALPHAS_OF_ERRORS:
                out = _spread(sources, task, errors, alpha)
                name = f"errors of {model.name}, propagated at {alpha:g}"
                yield part(name, _LITTLE_TRUST, out)._replace(baseline=None)
    for alpha, trust in _PROPAGATIONS.items():
        yield part(
            f"labels propagated at {alpha:g}", trust, _spread(sources, task, task.fitted, alpha)
        )

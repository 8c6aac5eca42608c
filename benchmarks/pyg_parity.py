"""Our layers and transforms beside PyG's, on the public splits of the Planetoid graphs."""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import scipy.sparse
import torch
import torch.nn.functional as F
from harness import DATA, best_times, print_table, relative_error, run_parts, sized, torch_csr
from torch import Tensor
from torch_geometric import seed_everything
from torch_geometric.data import Data
from torch_geometric.nn import APPNP, CorrectAndSmooth
from torch_geometric.transforms import FeaturePropagation
from torch_geometric.utils import to_torch_csr_tensor

sys.path.append(str(Path(__file__).parents[1] / "examples"))

import common
from common import linear_accuracy
from trained_layer import Net, train

import tg_rsf
from tg_rsf.nn import RSFCorrectAndSmooth, RSFPropagate
from tg_rsf.transforms import RSFFeaturePropagation

ALPHA = 0.1
Pairs = Iterator[tuple[str, float, float]]
"""A case, with PyG's figure and ours."""


class SparseProduct(torch.autograd.Function):
    """With the transpose at hand, which torch would build again in every backward pass."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.transposed = transposed
        return matrix @ weight.T.contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return (ctx.transposed @ grad).T, None, None


def sparse_net(data: Data, propagate: Any) -> Net:
    """The example's model, whose first layer reads the features of `data` as a sparse matrix."""
    model, x = Net(data, propagate), scipy.sparse.csr_array(data.x.numpy())
    first, matrices = model.mlp.lins[0], (torch_csr(x), torch_csr(x.T))
    first.forward = lambda _: SparseProduct.apply(first.weight, *matrices) + first.bias
    return model


def trained_layer(data: Data, seed: int) -> Pairs:
    found = []
    for layer in (APPNP(10, ALPHA, cached=True), RSFPropagate(alpha=ALPHA, cached=True)):
        seed_everything(seed)
        layer.reset_parameters()
        found.append(train(sparse_net(data, layer), data))
    yield "MLP, then APPNP(K=10, alpha=0.1)", *found


def correct_and_smooth(data: Data, seed: int) -> Pairs:
    seed_everything(seed)
    # An MLP needs no other nodes to train.
    labelled = data.subgraph(data.train_mask | data.val_mask | data.test_mask)
    model = sparse_net(labelled, lambda x, _: x)
    train(model, labelled)
    del model.mlp.lins[0].forward
    y_soft = model.eval().mlp(data.x).softmax(dim=1).detach()
    arguments = y_soft, data.y[data.train_mask], data.train_mask, data.edge_index
    for alpha, autoscale in (0.9, True), (0.9, False), (1.0, False):
        options = {"correction_alpha": alpha, "smoothing_alpha": 0.8, "autoscale": autoscale}
        theirs = CorrectAndSmooth(num_correction_layers=50, num_smoothing_layers=50, **options)
        layers = theirs, RSFCorrectAndSmooth(**options)
        found = (common.accuracy(layer(*arguments), data) for layer in layers)
        yield f"Correct and Smooth, {alpha}, {'autoscale' if autoscale else 'fixed scale'}", *found


def missing_features(data: Data, seed: int, unit: str) -> Pairs:
    seed_everything(seed)
    missing = torch.rand(data.num_nodes, data.num_features if unit == "entries" else 1) < 0.9
    missing = missing.expand_as(data.x)
    theirs = linear_accuracy(FeaturePropagation(missing)(data).x, data)
    for name in ("rw", "sym"):
        filled = RSFFeaturePropagation(missing, normalization=name, progress=False)(data).x
        yield f"90% of {unit} missing, {name}", theirs, linear_accuracy(filled, data)


def accuracy_rows(task: Callable[[Data, int], Pairs], data: Data, seeds: int) -> Iterator[list]:
    for runs in zip(*(task(data, seed) for seed in range(seeds)), strict=True):
        theirs, ours = 100 * torch.tensor([run[1:] for run in runs]).T
        gain = ours - theirs
        yield [runs[0][0], theirs.mean(), ours.mean(), gain.mean(), gain.std() / seeds**0.5]


def epoch(data: Data, layer: torch.nn.Module, graph: Tensor) -> Callable[[], None]:
    model = sparse_net(data, layer)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)

    def run() -> None:
        optimizer.zero_grad()
        F.cross_entropy(model(data.x, graph)[data.train_mask], data.y[data.train_mask]).backward()
        optimizer.step()

    return run


def time_rows(data: Data) -> Iterator[list]:
    """An epoch, and filling in 90% of the entries; with each side's error beside its own limit."""
    seed_everything(0)
    graphs = data.edge_index, to_torch_csr_tensor(data.edge_index, size=data.num_nodes)
    jobs = {k: epoch(data, APPNP(10, ALPHA, cached=True), graph) for k, graph in enumerate(graphs)}
    jobs["ours"] = epoch(data, RSFPropagate(alpha=ALPHA, cached=True), data.edge_index)
    times, x = best_times(jobs, rounds=20), torch.randn(data.num_nodes, 16)
    limit = tg_rsf.exact(x, data.edge_index, alpha=ALPHA)
    layers = APPNP(10, ALPHA), RSFPropagate(alpha=ALPHA)
    errors = (100 * relative_error(layer(x, data.edge_index), limit) for layer in layers)
    job = "a training step of an MLP, with `APPNP(K=10)` or our layer"
    yield [job, 1000 * min(times[0], times[1]), 1000 * times["ours"], *errors]

    data.x = data.x[:, : sized(None, 32)]
    missing = torch.rand(data.x.shape) < 0.9
    fills = FeaturePropagation(missing), RSFFeaturePropagation(missing, progress=False)
    times = best_times({fill: partial(fill, data) for fill in fills}, rounds=2)
    # Some of the columns show the error as well as all would.
    few, missing = Data(x=data.x[:, :32], edge_index=data.edge_index), missing[:, :32]
    errors = (
        100 * relative_error(fill(few).x, limit(few).x)
        for fill, limit in [
            (
                FeaturePropagation(missing),
                RSFFeaturePropagation(missing, normalization="sym", tol=1e-5),
            ),
            (RSFFeaturePropagation(missing), RSFFeaturePropagation(missing, tol=1e-5)),
        ]
    )
    job = "filling in 90% of the features, beside `FeaturePropagation`"
    yield [job, *(1000 * seconds for seconds in times.values()), *errors]


TASKS = [
    trained_layer,
    correct_and_smooth,
    partial(missing_features, unit="entries"),
    partial(missing_features, unit="nodes"),
]


def planetoid(name: str) -> Data:
    if not (DATA / f"{name.lower()}.npz").exists():
        sys.exit(f"{DATA} has no {name.lower()}.npz. Set TG_RSF_DATA to the folder that does.")
    return common.load_dataset(argparse.Namespace(folder=DATA, name=name))[1]


def accuracy() -> None:
    # Training takes long at any size, so a run at the toy size leaves it out.
    for name in sized(["Cora", "CiteSeer", "PubMed"], []):
        data = planetoid(name)
        rows = [row for task in TASKS for row in accuracy_rows(task, data, seeds=5)]
        header = ["task", "PyG", "ours", "difference", "its standard error"]
        print_table(f"Test accuracy on {name} in percent, the mean of five seeds", header, rows)


def speed() -> None:
    header = ["job", "PyG, ms", "ours, ms", "PyG's error, %", "our error, %"]
    print_table("Cora, beside PyG", header, time_rows(planetoid("Cora")))


if __name__ == "__main__":
    run_parts(__doc__, speed, accuracy)

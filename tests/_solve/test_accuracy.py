"""The defaults reach their stated accuracy on real graphs."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import gaussian, relative_error
from sklearn.linear_model import LogisticRegression
from torch_geometric.datasets import Planetoid
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation

UNWEIGHTED = "cora citeseer pubmed astroph github polblogs bunny_mesh mutag cnr2000".split()  # noqa: SIM905
LIMITS = [({"alpha": 0.1}, 0.02), ({"q": 1.0}, 0.02), ({"alpha": 0.01}, 0.03)]


def accuracy(classes, data):
    return 100 * float((classes == data.y)[data.test_mask].double().mean())


@pytest.mark.parametrize("name", UNWEIGHTED)
def test_default_error(real_graph, name):
    data = real_graph(name)
    graph = tg_rsf.Graph(to_undirected(data.edge_index), num_nodes=data.num_nodes)
    inputs = [gaussian(data.num_nodes, 8, dtype=torch.float32)]
    inputs += [data[key].float() for key in ("x", "pos") if key in data]
    for x in inputs:
        for strength, limit in LIMITS:
            truth = tg_rsf.exact(x, graph, tol=1e-4, **strength)
            assert relative_error(tg_rsf.smooth(x, graph, seed=0, **strength), truth) < limit


@pytest.mark.parametrize("name", ["polblogs", "usairports", "cnr2000"])
def test_default_error_on_directed_graphs(real_graph, name):
    data = real_graph(name)
    size, x = data.num_nodes, gaussian(data.num_nodes, 4)
    weight = np.ones(data.num_edges) if data.edge_weight is None else data.edge_weight.numpy()
    matrix = scipy.sparse.csr_array((weight, data.edge_index.flip(0).numpy()), (size, size))
    matrix = matrix + scipy.sparse.diags_array((matrix.diagonal() == 0) * 1.0)
    scale = matrix.sum(axis=1)[:, None] ** -0.5
    limit = x.numpy()
    for _ in range(110):
        limit = 0.9 * scale * (matrix @ (scale * limit)) + 0.1 * x.numpy()

    graph = tg_rsf.Graph(data.edge_index, data.edge_weight, size, directed=True)
    truth = torch.from_numpy(limit)
    assert relative_error(tg_rsf.smooth(x, graph, alpha=0.1, seed=0), truth) < 0.02
    assert relative_error(tg_rsf.exact(x, graph, alpha=0.1), truth) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_temperatures_in_kelvin(real_graph, dtype):
    data = real_graph("molene")
    x, edges = data.x.to(dtype), (data.edge_index, data.edge_weight)
    truth = tg_rsf.exact(x.double(), *edges, q=1.0)
    errors = [(tg_rsf.smooth(x, *edges, q=1.0, seed=seed) - truth).norm() for seed in range(100)]
    assert max(errors) < 0.02 * (truth - truth.mean(0)).norm()


@pytest.mark.parametrize(("name", "known"), [("cora", 71.3), ("citeseer", 49.9), ("pubmed", 71.2)])
def test_label_propagation(real_graph, name, known):
    data = real_graph(name)
    arguments = data.y, data.edge_index, data.train_mask
    converged = RSFLabelPropagation(alpha=0.9, tol=1e-6)
    assert accuracy(converged(*arguments).argmax(1), data) == pytest.approx(known, abs=0.11)
    truth = converged.predict(*arguments)
    assert int((truth == -1)[data.test_mask].sum()) == {"cora": 59, "citeseer": 310}.get(name, 0)
    for seed in range(5):
        classes = RSFLabelPropagation(alpha=0.9, seed=seed)(*arguments).argmax(1)
        assert accuracy(classes, data) == pytest.approx(known, abs=0.7)
        assert (classes == truth)[truth >= 0].double().mean() >= 0.98


@pytest.mark.parametrize(("name", "known"), [("cora", 82.4), ("citeseer", 72.1), ("pubmed", 80.1)])
def test_logistic_regression_on_smoothed_features(real_graph, name, known):
    data = real_graph(name)
    data.x = data.x / data.x.sum(1, keepdim=True).clamp(min=1e-12)
    x = tg_rsf.transforms.RSFPropagate(alpha=0.1, seed=0)(data).x
    model = LogisticRegression(C=1000, max_iter=2000)
    model.fit(x[data.train_mask], data.y[data.train_mask])
    assert accuracy(torch.from_numpy(model.predict(x)), data) == pytest.approx(known, abs=1.0)


def test_planetoid_processes_and_reloads_without_a_warning(planetoid_folder):
    def load(alpha=0.1):
        transform = tg_rsf.transforms.RSFPropagate(alpha=alpha)
        return Planetoid(planetoid_folder, "Cora", pre_transform=transform)[0]

    first = load()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert torch.equal(load().x, first.x)
    with pytest.warns(UserWarning, match="pre_transform"):
        load(alpha=0.2)
    raw = Planetoid(planetoid_folder, "Cora", force_reload=True)[0]
    assert relative_error(first.x, tg_rsf.exact(raw.x, raw.edge_index, alpha=0.1)) < 0.02

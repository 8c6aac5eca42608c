"""Label propagation: its definition, the forms of labels, and `predict`."""

import pandas as pd
import pytest
import torch
from reference import (
    assert_unbiased,
    dense_operator,
    dense_weights,
    grid_edges,
    path_edges,
    random_graph,
    relative_error,
)
from torch.nn.functional import one_hot
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric import Index
from torch_geometric.nn import LabelPropagation
from torch_geometric.utils import coalesce, to_undirected

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation

N = 24
EDGES, WEIGHTS = coalesce(*random_graph(N - 1, 40))
Y = torch.arange(N) % 3
IDS = torch.tensor([9, 1, 5, 23, 12])
MASK = torch.zeros(N, dtype=torch.bool).index_fill(0, IDS, True)
SEEDS = (one_hot(Y) * MASK[:, None]).double()


@pytest.mark.parametrize("directed", [False, True])
def test_it_is_the_limit_of_pygs_without_the_clamp(directed):
    edge_index = coalesce(random_graph(N - 1, 40, directed=directed)[0])
    expected = LabelPropagation(300, 0.9)(Y, edge_index, MASK, post_step=lambda x: x)
    found = RSFLabelPropagation(tol=1e-6, directed=directed)(Y, edge_index, MASK)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("sigma", [0, 0.3, 1])
def test_it_is_the_papers_formula(sigma):
    matrix, mu = dense_weights(EDGES, WEIGHTS, N - 1), 0.7
    degree = matrix.sum(1, keepdim=True)
    operator = dense_operator(matrix, q=mu / 2 * degree[:, 0])
    connected = degree ** (1 - sigma) * operator @ (degree ** (sigma - 1) * SEEDS[:-1])
    expected = torch.cat([connected, mu / (mu + 2) * SEEDS[-1:]])
    for strength in ({"mu": mu}, {"alpha": 2 / (2 + mu)}):
        layer = RSFLabelPropagation(sigma=sigma, tol=1e-10, **strength)
        torch.testing.assert_close(layer(SEEDS, EDGES, None, WEIGHTS), expected)
    noisy = RSFLabelPropagation(mu=mu, sigma=sigma, steps=1, num_forests=100)
    assert_unbiased((noisy(SEEDS, EDGES, None, WEIGHTS) for _ in range(60)), expected)


NAMES = pd.Categorical.from_codes(Y.where(MASK, -1).numpy(), ["low", "mid", "high"])
LABEL_FORMS = {
    "categorical": (NAMES, None),
    "a categorical series": (pd.Series(NAMES), MASK),
    "a categorical frame": (pd.DataFrame({"y": NAMES}), None),
    "numbers as categories": (pd.Categorical(Y.numpy(), [2, 0, 1]), MASK),
    "uint16": (Y.numpy().astype("uint16"), IDS.to(torch.uint16)),
    "uint32 rows": (one_hot(Y).to(torch.uint32), IDS.to(torch.uint32)),
    "uint64": (Y.to(torch.uint64), IDS.to(torch.uint64)),
    "PyG's Index": (Index(Y), Index(IDS, dim_size=N)),
    "a column": (Y[:, None], MASK),
    "int32": (Y.int(), MASK[:, None]),
    "NumPy": (Y.numpy(), MASK.numpy()),
    "one-hot": (one_hot(Y), MASK),
    "one-hot floats": (one_hot(Y).float(), IDS),
    "ids as the mask": (Y, IDS),
    "repeated ids": (Y, IDS.repeat(2).tolist()),
    "-1": (Y.where(MASK, -1), None),
    "NaN": (Y.float().where(MASK, torch.nan)[:, None], None),
    "-1 inside the mask": (Y.where(MASK, -1), torch.ones_like(MASK)),
    "rows of NaN": (one_hot(Y).float().where(MASK[:, None], torch.nan), None),
    "rows of -1": (one_hot(Y).where(MASK[:, None], -1), None),
    "anything outside the mask": (Y.where(MASK, -100), MASK),
    "masked nodes only": (Y[MASK], MASK),
    "masked nodes only, by id": (Y[IDS], IDS),
    "masked rows only, by id": (one_hot(Y)[IDS], IDS),
}


@pytest.mark.parametrize(("y", "mask"), LABEL_FORMS.values(), ids=LABEL_FORMS)
def test_forms_of_labels(y, mask):
    layer = RSFLabelPropagation(seed=0)
    assert torch.equal(layer(y, EDGES, mask), layer(SEEDS.float(), EDGES))


def test_an_unused_category_is_a_class_and_plain_names_are_sorted():
    assert RSFLabelPropagation()(NAMES.add_categories("top"), EDGES).shape == (N, 4)
    in_order = NAMES.reorder_categories(sorted(NAMES.categories))
    layer = RSFLabelPropagation(seed=0)
    assert torch.equal(layer(list(NAMES), EDGES), layer(in_order, EDGES))


def test_one_column_of_soft_labels():
    path, y = to_undirected(path_edges(3)), torch.tensor([[0.9], [0.0], [0.2]])
    torch.testing.assert_close(
        RSFLabelPropagation(tol=1e-6)(y, path), LabelPropagation(300, 0.9)(y, path)
    )
    both = RSFLabelPropagation(seed=0)(y.round(), path)
    found = RSFLabelPropagation(seed=0, num_classes=1)(y.round(), path)
    torch.testing.assert_close(found, both[:, 1:])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}], ids=str)
def test_alpha_zero_gives_the_labels(options):
    layer = RSFLabelPropagation(alpha=0, **options)
    assert torch.equal(layer(Y, EDGES, MASK), LabelPropagation(3, 0.0)(Y, EDGES, MASK))
    assert torch.equal(layer.predict(Y, EDGES, MASK)[MASK], Y[MASK])
    learned = RSFLabelPropagation(alpha=torch.nn.Parameter(torch.tensor(0.0)), **options)
    torch.testing.assert_close(learned(Y, EDGES, MASK), SEEDS.float())
    with pytest.raises(ValueError, match="'edge_index' holds the id"):
        layer(Y, EDGES + 5, MASK)


def test_no_float64_is_made_from_the_labels():
    """Apple's MPS has none."""

    class RefuseDouble(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            out = function(*arguments, **options or {})
            assert getattr(out, "dtype", None) != torch.float64 or "lift" in str(function)
            return out

    with RefuseDouble():
        for variant in ("balance", "leave_one_out", "keep_labels"):
            layer = RSFLabelPropagation(**{variant: True})
            assert layer.predict_proba(Y, EDGES, MASK).dtype == torch.float32


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("alpha", [0.5, 0.97])
@pytest.mark.parametrize("tol", [0.9, 1e-2, 1e-6])
def test_any_tol_gives_the_exact_classes_far_from_the_labels(tol, alpha, directed):
    edge_index = to_undirected(grid_edges(20))
    weight = 0.5 + torch.rand(edge_index.size(1))
    y = torch.full((400,), -1).index_put((torch.tensor([3, 61, 166]),), torch.arange(3))
    matrix = dense_weights(edge_index, weight, 400, directed)
    root = matrix.sum(1).rsqrt()
    # Unlike a dense solve, a sum of positive terms keeps the digits of tiny scores.
    step, seeds = alpha * root[:, None] * matrix * root, one_hot(y + 1)[:, 1:].double()
    truth = seeds
    for _ in range(10):
        truth, step = truth + step @ truth, step @ step
    layer = RSFLabelPropagation(alpha=alpha, tol=tol, directed=directed)
    scores = layer(y, edge_index, None, weight)
    assert relative_error(scores, (1 - alpha) * truth) < tol
    assert torch.equal(scores.argmax(1), truth.argmax(1))
    assert torch.equal(layer.predict(y, edge_index, None, weight), truth.argmax(1))


def test_a_loose_tol_keeps_pubmeds_accuracy(real_graph):
    data = real_graph("pubmed")
    scores = RSFLabelPropagation(alpha=0.5, tol=1e-2)(data.y, data.edge_index, data.train_mask)
    assert scores.any(dim=1).all()
    assert (scores.argmax(1) == data.y)[data.test_mask].sum() == 693


def test_soft_and_multiple_labels_act_linearly():
    layer, mix = RSFLabelPropagation(seed=0), torch.tensor([[0.5, 1], [0.25, 1], [0, 1]]).double()
    torch.testing.assert_close(layer(SEEDS @ mix, EDGES), layer(SEEDS, EDGES) @ mix)


def test_num_nodes_adds_trailing_nodes():
    layer = RSFLabelPropagation(seed=0)
    found = layer(Y[IDS], EDGES, IDS, num_nodes=N + 2)
    assert found.shape == (N + 2, 3)
    assert torch.equal(layer(Y[IDS], tg_rsf.Graph(EDGES, num_nodes=N + 2), IDS), found)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"steps": 0}], ids=str)
def test_unlabelled_classes_and_components_score_zero(options):
    edge_index, y = torch.tensor([[0, 1, 3], [1, 2, 4]]), torch.tensor([2, -1, -1, -1, -1, -1])
    layer = RSFLabelPropagation(num_classes=4, directed=False, **options)
    scores = layer(y, edge_index)
    assert not scores[3:].any()
    assert not scores[:, [0, 1, 3]].any()
    assert layer.predict(y, edge_index).tolist() == [2, 2, 2, -1, -1, -1]


def test_no_labels_at_all():
    assert RSFLabelPropagation().predict(torch.full((N,), -1), EDGES).tolist() == [-1] * N
    assert not RSFLabelPropagation()(Y, EDGES, torch.zeros_like(MASK)).any()


def test_labels_flow_only_downstream():
    y = torch.tensor([-1, -1, 1, -1, -1])
    found = RSFLabelPropagation(num_classes=2, directed=True).predict(y, path_edges(5))
    assert found.tolist() == [-1, -1, 1, 1, 1]


def test_far_from_all_labels_the_nearest_wins():
    y = torch.full((1000,), -1).index_put((torch.tensor([0, 999]),), torch.tensor([2, 1]))
    found = RSFLabelPropagation(directed=False).predict(y, path_edges(1000))
    assert found.tolist() == [2] * 500 + [1] * 500


def test_on_a_mesh_the_far_nodes_get_pygs_classes():
    graph, y = tg_rsf.Graph(grid_edges(60), directed=False), torch.full((3600,), -1)
    y[[5, 700, 733, 1290, 2001]] = torch.tensor([0, 1, 2, 0, 1])
    layer = RSFLabelPropagation(seed=0)
    pygs = LabelPropagation(400, 0.9)(one_hot(y + 1)[:, 1:].double(), to_undirected(grid_edges(60)))
    assert (layer.predict(y, graph) == pygs.argmax(1)).double().mean() > 0.995
    assert torch.equal(layer(y, graph).argmax(1), layer.predict(y, graph))


class Wrapper(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.layer = RSFLabelPropagation(seed=0, **options)

    def forward(self, y, edge_index, mask):
        return self.layer(y, edge_index, mask)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y, {}),
        (Y, {"num_classes": 4, "balance": True}),
        (one_hot(Y).double(), {"keep_labels": True}),
        (Y[:, None] / 4, {}),
        (Y[:, None].float(), {}),
    ],
)
def test_compile_and_export(y, options):
    torch._dynamo.reset()
    model, inputs = Wrapper(**options), (y, EDGES, MASK)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for case in (inputs, (y[:9], random_graph(9, 12)[0], MASK[:9])):
        assert torch.equal(compiled(*case), model(*case))
    assert torch.equal(torch.export.export(model, inputs).module()(*inputs), model(*inputs))


def test_a_learned_alpha_restarts_and_sigma_cannot_be_learned():
    layer = RSFLabelPropagation(alpha=torch.nn.Parameter(torch.tensor(0.75)))
    layer(Y, EDGES, MASK)[0, 0].backward()
    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    assert layer.alpha != 0.75
    layer.reset_parameters()
    assert layer.alpha == 0.75
    with pytest.raises(ValueError, match="'sigma' requires grad"):
        RSFLabelPropagation(sigma=torch.nn.Parameter(torch.tensor(0.5)))


def test_weights_of_one_and_single_edges_keep_coras_accuracy(real_graph):
    """Two inputs on which PyG's layer falls to 15% and 25%."""
    data = real_graph("cora")
    layer, edges = RSFLabelPropagation(directed=False, seed=0), data.edge_index
    expected = layer(data.y, edges, data.train_mask)
    assert torch.equal(layer(data.y, edges, data.train_mask, torch.ones(edges.size(1))), expected)
    assert torch.equal(layer(data.y, edges[:, edges[0] < edges[1]], data.train_mask), expected)

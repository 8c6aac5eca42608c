"""`RSFPropagate` in training, and with the tools of torch and PyG."""

import copy
import io
import pickle
import shutil
import sys

import pytest
import torch
from reference import dense_smooth, gaussian, random_graph
from torch.utils.checkpoint import checkpoint
from torch_geometric import seed_everything
from torch_geometric.explain import Explainer, GNNExplainer
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks
from torch_geometric.nn import APPNP, Linear, Sequential, to_hetero
from torch_geometric.utils import coalesce

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation, RSFPropagate

N = 40
EDGES, WEIGHTS = coalesce(*random_graph(N, 80))
X = gaussian(N, 4, dtype=torch.float32)


class Net(torch.nn.Module):
    def __init__(self, layer=None, **options):
        super().__init__()
        self.linear = Linear(4, 3)
        self.propagate = layer or RSFPropagate(**{"alpha": 0.2, **options})

    def forward(self, x, edge_index, edge_weight=None):
        return self.propagate(self.linear(x), edge_index, edge_weight)


def test_it_is_smooth():
    options = {"alpha": 0.3, "add_self_loops": False, "steps": 1, "num_forests": 3, "seed": 2}
    expected = tg_rsf.smooth(X, EDGES, WEIGHTS, **options)
    assert torch.equal(RSFPropagate(**options)(X, EDGES, WEIGHTS), expected)
    assert torch.equal(RSFPropagate(**options).eval()(X, EDGES, WEIGHTS), expected)


@pytest.mark.usefixtures("never_dense")
def test_training_draws_fresh_forests_and_eval_repeats():
    first, second = RSFPropagate(), RSFPropagate()
    assert not torch.equal(first(X, EDGES), first(X, EDGES))
    state = torch.get_rng_state()
    assert torch.equal(first.eval()(X, EDGES), first(X, EDGES))
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(first(X, EDGES), second.eval()(X, EDGES))


def test_seed_everything_repeats_a_run():
    def run(seed):
        seed_everything(seed)
        model = Net(dropout=0.2)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        for _ in range(3):
            optimizer.zero_grad()
            model(X, EDGES).square().sum().backward()
            optimizer.step()
        return model.eval()(X, EDGES)

    assert torch.equal(run(1), run(1))
    assert not torch.equal(run(1), run(2))


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_checkpointing_gives_the_same_gradient(use_reentrant):
    layer = RSFPropagate(steps=0, num_forests=1, dropout=0.3)

    def gradient(wrap):
        torch.manual_seed(3)
        x = X.clone().requires_grad_()
        wrap(lambda x: layer(x, EDGES).tanh(), x).sum().backward()
        return x.grad

    found = gradient(lambda f, x: checkpoint(f, x, use_reentrant=use_reentrant))
    assert torch.equal(found, gradient(lambda f, x: f(x)))


@pytest.mark.parametrize("directed", [None, True])
def test_dropout_removes_whole_edges_and_scales_the_rest(directed):
    layer = RSFPropagate(q=1.0, dropout=0.25, tol=1e-11, directed=directed, seed=5)
    identity, weight = torch.eye(N).double(), WEIGHTS.clone().requires_grad_()
    # With q = 1 the inverse of the operator is I + L, which shows the weights that were used.
    operator = layer(identity, EDGES, weight)
    used = -operator.detach().inverse()[EDGES[1], EDGES[0]]
    links = EDGES[0] != EDGES[1]
    factors = torch.where(links, (used / WEIGHTS).round(decimals=6), 1.0)
    assert factors[links].unique().tolist() == pytest.approx([0, 4 / 3], abs=1e-5)
    assert abs((factors[links] == 0).double().mean() - 0.25) < 4 * (0.25 * 0.75 / 75) ** 0.5
    assert torch.allclose(operator, operator.T) == (not directed)

    twin = WEIGHTS.clone().requires_grad_()
    for result in (operator, dense_smooth(identity, EDGES, twin * factors, directed)):
        (result * gaussian(N, N)).sum().backward()
    torch.testing.assert_close(weight.grad, twin.grad, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(
        layer.eval()(identity, EDGES, WEIGHTS), dense_smooth(identity, EDGES, WEIGHTS)
    )


def test_dropout_and_masks_come_after_the_checks():
    with pytest.raises(ValueError, match="not symmetric"):
        RSFPropagate(dropout=0.99)(X, EDGES[:, 1:])
    layer = RSFPropagate()
    set_masks(layer, torch.zeros(EDGES.size(1) - 1), EDGES[:, 1:], apply_sigmoid=False)
    with pytest.raises(ValueError, match="not symmetric"):
        layer(X, EDGES[:, 1:])


def test_a_parameter_is_learned_and_reset():
    layer = RSFPropagate(alpha=torch.nn.Parameter(torch.tensor(0.2)))
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02)
    target = tg_rsf.exact(X, EDGES, alpha=0.5)
    for _ in range(80):
        optimizer.zero_grad()
        (layer(X, EDGES) - target).square().sum().backward()
        optimizer.step()
    assert layer.alpha.item() == pytest.approx(0.5, abs=0.02)
    layer.reset_parameters()
    assert layer.alpha.item() == pytest.approx(0.2)


def test_copies_pickles_and_state_dicts():
    model = Net(cached=True).eval()
    expected = model(X, EDGES)
    fresh = Net(cached=True).eval()
    fresh.load_state_dict(model.state_dict())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), fresh):
        assert torch.equal(twin(X, EDGES), expected)
    assert b"Topology" not in pickle.dumps(model)


def test_a_checkpoint_of_appnp_loads():
    theirs, ours = Net(APPNP(100, 0.2)), Net(tol=1e-6)
    ours.load_state_dict(theirs.state_dict())
    torch.testing.assert_close(ours(X, EDGES), theirs(X, EDGES))


def test_sequential():
    layers = [Linear(4, 3), (RSFPropagate(seed=0), "x, edge_index -> x")]
    layers[0] = (layers[0], "x -> x")
    model = Sequential("x, edge_index", layers)
    assert torch.equal(model(X, EDGES), tg_rsf.smooth(model[0](X), EDGES, seed=0))


def test_to_hetero():
    class Smoother(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = RSFPropagate(alpha=0.2, seed=0, cached=True)

        def forward(self, x, edge_index):
            return self.layer(x, edge_index)

    edges = {("a", "near", "a"): EDGES, ("a", "far", "a"): random_graph(N, 30, seed=1)[0]}
    found = to_hetero(Smoother(), (["a"], list(edges)))({"a": X}, edges)["a"]
    expected = sum(tg_rsf.smooth(X, index, alpha=0.2, seed=0) for index in edges.values())
    torch.testing.assert_close(found, expected)


def run_and_differentiate(model, leaves, *inputs):
    out = model(*inputs)
    return out, torch.autograd.grad(out.square().sum(), leaves)


@pytest.mark.parametrize("kind", ["learned weights", "cached", "Graph"])
def test_compile(kind):
    torch._dynamo.reset()
    alpha = torch.nn.Parameter(torch.tensor(0.2))
    model = Net(alpha=alpha, cached=kind == "cached").eval()
    weight = WEIGHTS.float().requires_grad_(kind == "learned weights")
    graph = (tg_rsf.Graph(EDGES),) if kind == "Graph" else (EDGES, weight)
    leaves = [*model.parameters(), *[weight] * weight.requires_grad]
    # Inductor needs a C++ compiler, which Windows does not come with.
    has_compiler = sys.platform != "win32" or shutil.which("cl")
    backend = "inductor" if kind == "learned weights" and has_compiler else "aot_eager"
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    torch.testing.assert_close(
        run_and_differentiate(compiled, leaves, X, *graph),
        run_and_differentiate(model, leaves, X, *graph),
    )


def test_compiled_training_draws_fresh_forests_for_each_call():
    torch._dynamo.reset()
    layer = RSFPropagate(q=0.5, dropout=0.1)
    twice = torch.compile(
        lambda x, edges: (layer(x, edges), layer(x, edges)),
        fullgraph=True,
        dynamic=True,
        backend="aot_eager",
    )
    results = [*twice(X, EDGES), *twice(X, EDGES)]
    assert len({float(result.square().sum()) for result in results}) == 4
    assert twice(X[:9], random_graph(9, 12)[0])[0].shape == (9, 4)
    with pytest.raises(ValueError, match="'edge_index' holds the id"):
        twice(X[:9], EDGES)


def test_export():
    model, file = Net(cached=False).eval(), io.BytesIO()
    nodes, edges = torch.export.Dim("nodes"), torch.export.Dim("edges")
    shapes = {"x": {0: nodes}, "edge_index": {1: edges}}
    torch.export.save(torch.export.export(model, (X, EDGES), dynamic_shapes=shapes), file)
    file.seek(0)
    inputs = X[:9], random_graph(9, 12)[0]
    assert torch.equal(torch.export.load(file).module()(*inputs), model(*inputs))


def test_autocast():
    model = Net(seed=0)
    with torch.autocast("cpu", torch.bfloat16):
        out = model(X, EDGES)
    out.float().sum().backward()
    assert out.dtype == torch.bfloat16
    assert model.linear.weight.grad.isfinite().all()
    torch.testing.assert_close(out.float(), model(X, EDGES), atol=0.03, rtol=0.03)


def test_autocast_keeps_a_tol_that_half_precision_could_not():
    model = Net(tol=1e-3)
    with torch.autocast("cpu", torch.bfloat16):
        hidden, out = model.linear(X), model(X, EDGES)
    truth = dense_smooth(hidden, EDGES, alpha=0.2)
    assert (out - truth).norm() < 1e-3 * truth.norm()


def test_dropout_with_zeros_in_q_fails_at_once_and_not_by_chance():
    with pytest.raises(ValueError, match=r"'dropout' could cut node 0.*dropout=0"):
        RSFPropagate(q=torch.arange(N).float(), dropout=1e-9)(X, EDGES)


def test_bipartite_features_are_refused():
    with pytest.raises(TypeError, match=r"'x' is a pair.*within one type"):
        RSFPropagate()((X, X), EDGES)


def test_construction_on_the_meta_device():
    with torch.device("meta"):
        layer = RSFPropagate(alpha=torch.nn.Parameter(torch.tensor(0.5)))
    source = RSFPropagate(alpha=torch.nn.Parameter(torch.tensor(0.2))).eval()
    layer.to_empty(device="cpu").load_state_dict(source.state_dict())
    assert torch.equal(layer.eval()(X, EDGES), source(X, EDGES))


def test_with_q_an_explainers_mask_scales_both_directions_together():
    layer = RSFPropagate(q=0.5, tol=1e-10, cached=True)
    plain = layer(X.double(), EDGES, WEIGHTS)
    mask = gaussian(EDGES.size(1)).requires_grad_()
    set_masks(layer, mask, EDGES)
    found = run_and_differentiate(layer, mask, X.double(), EDGES, WEIGHTS)
    expected = run_and_differentiate(
        lambda: dense_smooth(X, EDGES, WEIGHTS * mask.sigmoid(), q=0.5), mask
    )
    torch.testing.assert_close(found, expected)
    clear_masks(layer)
    assert torch.equal(layer(X.double(), EDGES, WEIGHTS), plain)


def test_explainer_finds_the_edge_that_matters():
    # Node 0 gets its evidence for class 1 from node 1 alone.
    edge_index = torch.tensor([[0, 1, 0, 2, 0, 3], [1, 0, 2, 0, 3, 0]])
    x = torch.tensor([[0.0, 0], [0, 30], [5, 0], [5, 0]])
    explainer = Explainer(
        RSFPropagate(q=1.0),
        GNNExplainer(epochs=100, lr=0.1, edge_size=0.05, edge_ent=0.0),
        explanation_type="model",
        edge_mask_type="object",
        model_config={
            "mode": "multiclass_classification",
            "task_level": "node",
            "return_type": "raw",
        },
    )
    mask = explainer(x, edge_index, index=0).edge_mask
    assert mask[:2].min() > mask[2:].max()


def test_reprs():
    assert repr(RSFPropagate(alpha=0.1, steps=2)) == "RSFPropagate(alpha=0.1, steps=2)"
    assert repr(RSFLabelPropagation()) == "RSFLabelPropagation(alpha=0.9)"

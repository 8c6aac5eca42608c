"""`Smoother`, and what a `Graph` or a cached layer keeps between calls."""

import copy
import io
import pickle
from collections import Counter

import pytest
import torch
from reference import dense_smooth, gaussian, grid_edges, random_graph

import tg_rsf
from tg_rsf._linalg import bounds, setup
from tg_rsf._linalg import operators as schur
from tg_rsf._sampling import wilson

N = 30
EDGES, X, Q = random_graph(N, 60), gaussian(N, 3), 0.1 + gaussian(N, seed=1).abs()
OPTIONS = [
    {"q": 0.3, "seed": 1},
    {"q": Q, "steps": 1, "num_forests": 20, "estimator": "root", "seed": 2},
    {"alpha": 0.1, "add_self_loops": False, "seed": 3},
    {"alpha": torch.tensor(0.2), "tol": 1e-6, "progress": False},
    {"directed": True, "tol": 1e-3, "steps": 2, "seed": 4},
]


@pytest.fixture
def work(monkeypatch, always_reduced, never_dense):
    """Counts the forests sampled, and each kind of set-up."""
    counts = Counter()

    def count(owner, name, label):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: counts.update([label]) or original(*a))

    count(wilson, "sample_forest", "forests")
    for kind in setup.Setup, schur.SchurComplement, schur.SchurOperator, bounds.ErrorBounds:
        count(kind, "__init__", kind.__name__)
    return counts


@pytest.mark.parametrize("options", OPTIONS)
def test_it_is_smooth_and_estimate(options):
    smoother, x = tg_rsf.Smoother(*EDGES, **options), X.clone().requires_grad_()
    found, expected = smoother(x), tg_rsf.smooth(x, *EDGES, **options)
    assert torch.equal(found, expected)
    assert torch.equal(*(torch.autograd.grad(out, x, X.cos())[0] for out in (found, expected)))
    assert torch.equal(smoother.estimate(X).stderr, tg_rsf.estimate(X, *EDGES, **options).stderr)


@pytest.mark.parametrize("options", OPTIONS)
def test_a_second_call_does_no_set_up_and_samples_nothing(work, options):
    smoother, x = tg_rsf.Smoother(*EDGES, **options), X.clone().requires_grad_()
    smoother(x).sum().backward()
    smoother.estimate(X)
    assert work["Setup"] == 1
    work.clear()
    smoother(x.float()).sum().backward()
    smoother.estimate(X)
    assert not work


@pytest.mark.usefixtures("never_dense")
def test_without_a_seed_each_call_has_fresh_forests():
    smoother = tg_rsf.Smoother(*EDGES)
    first, second = smoother(X), smoother(X)
    torch.manual_seed(0)
    assert torch.equal(smoother(X), first)
    assert not torch.equal(first, second)


def test_it_is_a_snapshot():
    (edge_index, weight), q = (part.clone() for part in EDGES), Q.numpy().copy()
    smoother = tg_rsf.Smoother(edge_index, weight, q=q, tol=1e-10)
    q *= 2
    weight *= 3
    torch.testing.assert_close(smoother(X), dense_smooth(X, *EDGES, q=Q))


@pytest.mark.parametrize("options", OPTIONS)
def test_it_pickles_as_its_arguments(options):
    smoother, file = tg_rsf.Smoother(*EDGES, **options), io.BytesIO()
    expected = smoother(X)
    torch.save(smoother, file)
    file.seek(0)
    stored = pickle.dumps(smoother)
    for twin in pickle.loads(stored), copy.deepcopy(smoother), torch.load(file, weights_only=True):
        torch.testing.assert_close(twin(X), expected)
        assert repr(twin) == repr(smoother)
    assert b"Topology" not in stored


def test_compile_and_vmap():
    smoother = tg_rsf.Smoother(*EDGES, q=Q, seed=0)
    compiled = torch.compile(lambda x: smoother(x.sin()), fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(X), smoother(X.sin()))
    torch.testing.assert_close(torch.vmap(smoother, 1, 1)(X), smoother(X))


def test_an_empty_graph():
    assert tg_rsf.Smoother(EDGES[0][:, :0])(X[:0]).shape == (0, 3)


def test_errors():
    with pytest.raises(ValueError, match=r"'x' has 31 rows.*num_nodes=31"):
        tg_rsf.Smoother(*EDGES)(gaussian(31))
    assert tg_rsf.Smoother(*EDGES, num_nodes=31)(gaussian(31)).shape == (31,)
    with pytest.raises(ValueError, match=r"'q' requires grad.*tg_rsf.smooth"):
        tg_rsf.Smoother(*EDGES, q=Q.clone().requires_grad_())
    with pytest.raises(ValueError, match="'q' is zero at node"):
        tg_rsf.Smoother(*EDGES, q=0 * Q)


def test_a_graph_keeps_the_forests_of_a_seed_and_the_set_up_of_an_equal_q(work):
    graph = tg_rsf.Graph(*EDGES)
    for _ in range(10):
        tg_rsf.smooth(X, graph, q=Q.clone(), seed=0)
    assert (work["forests"], work["Setup"], work["SchurComplement"]) == (4, 1, 1)


def test_a_graph_notices_a_changed_q():
    graph, q = tg_rsf.Graph(*EDGES), Q.clone()
    for _ in range(2):
        q[3] *= 5
        torch.testing.assert_close(tg_rsf.exact(X, graph, q=q), dense_smooth(X, *EDGES, q=q))


def test_a_graph_keeps_its_last_three_operators(work):
    graph = tg_rsf.Graph(*EDGES)
    for q in 1, 2, 3, 1, 4, 1, 3:
        tg_rsf.smooth(X, graph, q=q)
    assert work["Setup"] == 4
    tg_rsf.smooth(X, graph, q=2)
    assert work["Setup"] == 5


def test_a_cached_layer_sets_up_once_and_its_backward_pass_samples_nothing(work):
    layer, x = tg_rsf.nn.RSFPropagate(alpha=0.1, cached=True), X.clone().requires_grad_()
    for _ in range(3):
        layer(x, *EDGES).sum().backward()
    assert (work["Setup"], work["forests"]) == (1, 12)


@pytest.mark.parametrize(
    ("side", "options", "operator"),
    [(100, {}, "Schur"), (20, {}, "Jacobi"), (100, {"estimator": "root"}, "Jacobi")],
)
def test_large_graphs_are_reduced(caplog, side, options, operator):
    with caplog.at_level("DEBUG", "tg_rsf"):
        tg_rsf.smooth(gaussian(side**2), grid_edges(side), alpha=0.1, directed=False, **options)
    assert caplog.messages[0].startswith(f"{operator}Operator")

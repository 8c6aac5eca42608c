"""`exact` and `tol` meet their bounds, or say that they did not."""

import networkx as nx
import pytest
import torch
from reference import (
    dense_operator,
    dense_smooth,
    dense_weights,
    gaussian,
    grid_edges,
    less_component_means,
    path_edges,
    random_graph,
    relative_error,
)
from torch_geometric.nn import APPNP
from torch_geometric.utils import coalesce

import tg_rsf

pytestmark = pytest.mark.usefixtures("never_dense")

N = 400


def road_edges():
    """A grid with a third of its edges gone: long detours, dead ends and islands."""
    edges = grid_edges(20)
    return edges[:, gaussian(edges.size(1)) < 0.4]


def knn_edges():
    points = gaussian(N, 2)
    nearest = torch.cdist(points, points).topk(5, largest=False).indices[:, 1:]
    return torch.stack([nearest.flatten(), torch.arange(N).repeat_interleave(4)])


GRAPHS = {
    "mesh": (grid_edges(20), False),
    "roads": (road_edges(), False),
    "power law": (torch.tensor(list(nx.barabasi_albert_graph(N, 2, seed=0).edges)).T, False),
    "knn": (knn_edges(), True),
    "random, directed": (random_graph(N, 900, directed=True)[0], True),
    "cycle, directed": (torch.stack([torch.arange(N), torch.arange(N).roll(1)]), True),
}


def signals():
    noise = gaussian(N, 4)
    return torch.stack(
        [noise[:, 0], noise[:, 1].cumsum(0), noise[:, 2] + 300, 1e-9 * noise[:, 3]], 1
    )


def assert_within(found, truth, edge_index, tol):
    size = less_component_means(truth, edge_index).norm(dim=0)
    # The dense solve has rounding errors of its own.
    rounding = max(2 * torch.finfo(found.dtype).eps, 2e-12) * truth.norm(dim=0)
    assert ((found - truth).norm(dim=0) <= tol * size + rounding).all()


@pytest.mark.parametrize(("edge_index", "directed"), GRAPHS.values(), ids=GRAPHS)
@pytest.mark.parametrize(
    "strength", [{"q": 1e-3}, {"q": 0.1}, {"q": 10.0}, {"alpha": 0.02}], ids=str
)
def test_tol_bounds_the_error(edge_index, directed, strength):
    graph, x = tg_rsf.Graph(edge_index, None, N, directed), signals()
    operator = dense_operator(dense_weights(edge_index, None, N, directed), **strength)
    for tol in (1e-2, 1e-5, 1e-9):
        assert_within(tg_rsf.smooth(x, graph, tol=tol, **strength), operator @ x, edge_index, tol)
    for tol in (1e-2, 1e-5):
        found = tg_rsf.smooth(x.float(), graph, tol=tol, **strength)
        assert_within(found, operator @ x.float().double(), edge_index, tol)


def test_tol_stops_when_it_is_met():
    edge_index, x = grid_edges(20), gaussian(N, 3)
    found = tg_rsf.smooth(x, edge_index, q=0.05, tol=1e-3, directed=False)
    assert 2e-5 < relative_error(found, dense_smooth(x, edge_index, q=0.05)) < 1e-3


@pytest.mark.parametrize("name", ["mesh", "knn"])
def test_tol_after_an_opening_round(name):
    (edge_index, directed), x = GRAPHS[name], signals()
    options = {"q": 0.1, "tol": 1e-3, "directed": directed, "steps": 3, "num_forests": 2}
    first, second = (tg_rsf.smooth(x, edge_index, seed=seed, **options) for seed in (0, 1))
    assert not torch.equal(first, second)
    assert_within(first, dense_smooth(x, edge_index, None, directed, q=0.1), edge_index, 1e-3)


@pytest.mark.parametrize("directed", [False, True])
def test_exact_where_most_q_are_zero(directed):
    edge_index = torch.cat([grid_edges(20), grid_edges(20).flip(0)[:, 20:]], 1)
    q, x = torch.zeros(N).index_fill(0, torch.tensor([0, 1, 77]), 5.0), signals()
    found = tg_rsf.exact(x, edge_index, q=q, directed=directed)
    assert_within(found, dense_smooth(x, edge_index, None, directed, q=q), edge_index, 1e-10)


@pytest.mark.parametrize("add_self_loops", [True, False])
@pytest.mark.parametrize("directed", [False, True])
def test_alpha_is_the_limit_of_appnp(add_self_loops, directed):
    edge_index, weight = coalesce(*random_graph(60, 70, directed=directed))
    x, options = gaussian(63, 3), {"alpha": 0.2, "add_self_loops": add_self_loops}
    found = tg_rsf.exact(x, edge_index, weight, directed=directed, **options)
    torch.testing.assert_close(found, APPNP(K=200, **options)(x, edge_index, weight))


@pytest.mark.parametrize("directed", [False, True])
def test_running_out_of_products_is_an_error(directed):
    with pytest.raises(RuntimeError, match=r"did not converge.*'max_iter'"):
        tg_rsf.exact(signals(), GRAPHS["knn"][0], q=1e-3, max_iter=2, directed=directed)


def test_a_solver_that_stops_before_it_has_a_bound_says_so():
    with pytest.raises(RuntimeError, match=r"still above 100%. Raise 'max_iter'"):
        tg_rsf.exact(gaussian(2500), grid_edges(50), q=1e-3, max_iter=3, directed=False)


@pytest.mark.parametrize(
    ("dtype", "tol"), [(torch.float16, 1e-4), (torch.float32, 1e-8), (torch.float64, 1e-16)]
)
@pytest.mark.parametrize("function", [tg_rsf.smooth, tg_rsf.exact])
def test_a_tolerance_beyond_the_dtype_is_an_error(function, dtype, tol):
    with pytest.raises(ValueError, match=r"'tol' is .* cannot reach\. Raise it"):
        function(gaussian(5).to(dtype), path_edges(5), tol=tol, directed=False)


def test_constants_and_zeros_converge_down_to_rounding():
    x = torch.tensor([0.0, 287.15], dtype=torch.float64).expand(N, 2)
    for edge_index, directed in GRAPHS.values():
        found = tg_rsf.smooth(x, edge_index, q=0.01, tol=1e-9, directed=directed)
        torch.testing.assert_close(found, x, rtol=1e-13, atol=0)


@pytest.mark.parametrize("name", ["polblogs", "usairports"])
@pytest.mark.parametrize("strength", [{"q": 1.0}, {"q": 1e-3}, {"alpha": 0.01}], ids=str)
def test_exact_on_real_directed_graphs(real_graph, name, strength):
    data = real_graph(name)
    x, edges = gaussian(data.num_nodes, 2), (data.edge_index, data.edge_weight)
    if name == "usairports" and "q" in strength:
        strength = {"q": 1000 * strength["q"]}  # Its degrees run to millions.
    found = tg_rsf.exact(x, *edges, directed=True, **strength)
    assert relative_error(found, dense_smooth(x, *edges, True, **strength)) < 1e-7

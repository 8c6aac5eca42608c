"""Every estimator is unbiased, and has the variance that the theory gives it."""

import pytest
import torch
from reference import (
    assert_unbiased,
    dense_operator,
    dense_smooth,
    dense_weights,
    enumerate_forests,
    gaussian,
    grid_edges,
    random_graph,
    relative_error,
    roots_of,
)

import tg_rsf
from tg_rsf._sampling.forests import Sampler

pytestmark = pytest.mark.usefixtures("never_dense")

N = 14
UNEQUAL = 0.1 + gaussian(N, seed=1).abs()
STRENGTHS = {
    "q": {"q": 0.4},
    "unequal q": {"q": UNEQUAL},
    "some zero q": {"q": UNEQUAL * (torch.arange(N) % 3 != 2)},
    "alpha": {"alpha": 0.1},
    "alpha, no loops": {"alpha": 0.1, "add_self_loops": False},
}


@pytest.mark.parametrize("strength", STRENGTHS.values(), ids=STRENGTHS)
@pytest.mark.parametrize("steps", [0, 1, 2, None])
@pytest.mark.parametrize(
    ("estimator", "directed"), [("tree", False), ("root", False), (None, True)]
)
def test_unbiased(estimator, directed, steps, strength):
    edges = random_graph(N - 1, 40 if directed else 20, seed=2, directed=directed)
    graph, x = tg_rsf.Graph(*edges, N, directed), gaussian(N, 2) + 3
    # Enough forests for the means to be normal, and few enough for a bias to stand out.
    options = {"steps": steps, "estimator": estimator, "num_forests": 40, **strength}
    samples = (tg_rsf.smooth(x, graph, seed=seed, **options) for seed in range(60))
    assert_unbiased(samples, dense_smooth(x, *edges, directed, **strength))


def test_the_bias_test_rejects_the_unweighted_tree_mean():
    edges, x = random_graph(N, 20, seed=2), gaussian(N, 2)
    root = tg_rsf.sample_forests(*edges, q=UNEQUAL, num_forests=2400, seed=0).root
    together = (root[:, :, None] == root[:, None, :]).double()
    plain_means = together @ x / together.sum(2, keepdim=True)
    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased(plain_means.view(60, 40, N, 2).mean(1), dense_smooth(x, *edges, q=UNEQUAL))


@pytest.mark.parametrize("steps", [0, 1, 3])
@pytest.mark.parametrize("directed", [False, True])
def test_the_root_estimator_is_unbiased_to_within_three_percent(monkeypatch, directed, steps):
    """Each of many copies of one graph is a sample, which makes the test a sharp one."""
    (edge_index, weight), count = random_graph(8, 12, seed=4, directed=directed), 5000
    copies = (edge_index[:, None] + 8 * torch.arange(count)[:, None]).reshape(2, -1)
    graph, x = tg_rsf.Graph(copies, weight.repeat(count), 8 * count, directed), gaussian(8)
    options = {"q": 0.5, "steps": steps, "estimator": "root", "num_forests": 64, "seed": 0}

    def check():
        samples = tg_rsf.smooth(x.repeat(count), graph, **options).view(count, 8)
        assert_unbiased(samples, dense_smooth(x, edge_index, weight, directed, q=0.5))

    def biased(*arguments, sample=Sampler.sample):
        batch = sample(*arguments)
        return batch._replace(scales=[1.03 * scale for scale in batch.scales])

    check()
    monkeypatch.setattr(Sampler, "sample", biased)
    with pytest.raises(AssertionError, match="biased"):
        check()


@pytest.mark.parametrize("size", [N, 700])
def test_no_steps_gives_the_papers_estimators_on_the_sampled_forests(size):
    edges, x = random_graph(size, 2 * size), gaussian(size, 3)
    options = {"q": 0.1 + gaussian(size, seed=1).abs(), "num_forests": 11, "seed": 4}
    root = tg_rsf.sample_forests(*edges, **options).root
    shares = (root[:, :, None] == root[:, None, :]) * options["q"]
    expected = {"root": x[root], "tree": shares @ x / shares.sum(2, keepdim=True)}
    for estimator, values in expected.items():
        found = tg_rsf.smooth(x, *edges, steps=0, estimator=estimator, **options)
        torch.testing.assert_close(found, values.mean(0))


@pytest.mark.parametrize("estimator", ["tree", "root"])
@pytest.mark.parametrize("q", [torch.full((5,), 0.7).double(), UNEQUAL[:5]], ids=["one", "unequal"])
def test_variance_formulas(estimator, q):
    edges, y, count = random_graph(5, 8, seed=1), gaussian(5), 4000
    matrix = dense_weights(*edges, 5)
    truth = dense_operator(matrix, q=q) @ y
    formula = {
        "tree": truth @ (torch.diag(matrix.sum(1)) - matrix) @ truth,
        "root": (q * y**2).sum() - (q * truth**2).sum(),
    }[estimator]

    fourth_moment = 0.0
    for parents, probability in enumerate_forests(matrix, q).items():
        root = torch.tensor(roots_of(parents))
        shares = (root[:, None] == root) * q
        value = y[root] if estimator == "root" else shares @ y / shares.sum(1)
        fourth_moment += probability * (q * (value - truth) ** 2).sum() ** 2
    stderr = ((fourth_moment - formula**2) / count).sqrt()

    copies = (edges[0][:, None] + 5 * torch.arange(count)[:, None]).reshape(2, -1)
    options = {"q": q.repeat(count), "steps": 0, "num_forests": 1, "estimator": estimator}
    values = tg_rsf.smooth(y.repeat(count), copies, edges[1].repeat(count), seed=0, **options)
    measured = (q * (values.view(count, 5) - truth) ** 2).sum(1).mean()
    assert abs(measured - formula) < 4 * stderr < 0.1 * formula


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("q", [0.05, UNEQUAL, STRENGTHS["some zero q"]["q"]])
def test_q_keeps_constants(q, directed):
    edges = random_graph(N, 70, seed=2, directed=directed)
    x = torch.full((N, 2), 287.5, dtype=torch.float64)
    found = tg_rsf.smooth(x, *edges, q=q, steps=1, directed=directed)
    torch.testing.assert_close(found, x, rtol=1e-12, atol=0)


def test_one_seed_gives_a_linear_map_that_is_self_adjoint_in_q():
    edges, identity = random_graph(N, 20), torch.eye(N, dtype=torch.float64)
    matrix = tg_rsf.smooth(identity, *edges, q=UNEQUAL, steps=2, seed=0)
    x = gaussian(N, 3)
    torch.testing.assert_close(tg_rsf.smooth(x, *edges, q=UNEQUAL, steps=2, seed=0), matrix @ x)
    torch.testing.assert_close(UNEQUAL[:, None] * matrix, (UNEQUAL[:, None] * matrix).T)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("num_forests", [None, 19])
def test_columns_and_threads_do_not_change_a_columns_result(threads, dtype, num_forests):
    """Large enough to share rows among threads, and for the panels to borrow the output."""
    graph = tg_rsf.Graph(grid_edges(330), directed=False)
    x = gaussian(graph.num_nodes, 70, dtype=dtype)

    def smooth(columns):
        return tg_rsf.smooth(x[:, columns], graph, alpha=0.2, num_forests=num_forests, seed=0)

    threads(1)
    expected = smooth(slice(None))
    assert relative_error(expected[:, 66:], tg_rsf.exact(x[:, 66:], graph, alpha=0.2)) < 0.01
    for count in (1, 2):
        threads(count)
        for columns in (slice(69, 70), slice(3, 6), slice(0, 7), slice(1, 33), slice(None)):
            assert torch.equal(smooth(columns), expected[:, columns])


def test_more_forests_lower_the_error_by_their_square_root():
    graph, x = tg_rsf.Graph(grid_edges(40), directed=False), gaussian(1600, 8)
    truth = tg_rsf.exact(x, graph, q=0.5)
    few, many = (
        relative_error(tg_rsf.smooth(x, graph, q=0.5, num_forests=count, seed=0), truth)
        for count in (4, 256)
    )
    assert few / many == pytest.approx(8, rel=0.15)

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import (
    assert_unbiased,
    dense_smooth,
    dense_weights,
    gaussian,
    grid_edges,
    random_graph,
)
from torch_geometric.data import Data
from torch_geometric.transforms import SIGN

import tg_rsf
from tg_rsf import precompute
from tg_rsf._jobs.precompute import arrays, passes
from tg_rsf._linalg.polynomial import StepFit
from tg_rsf._runtime.memory import RESERVED_BYTES
from tg_rsf._runtime.progress import Progress


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """Even these small arrays then have several blocks of columns and runs of rows."""
    monkeypatch.setattr(passes, "MOST_COLUMNS_READ_AT_ONCE", 4)
    monkeypatch.setattr(arrays, "VALUES_PER_RUN", 64)


def dense_adjacency(edges, size, directed, loops):
    matrix = dense_weights(*edges, size, directed)
    matrix += torch.diag((matrix.diag() == 0).double()) * loops
    scale = (matrix.sum(1) ** -0.5).nan_to_num(posinf=0.0)
    return scale[:, None] * matrix * scale


@settings(max_examples=40)
@given(st.integers(1, 30), st.integers(0, 60), st.booleans(), st.booleans(), st.data())
def test_every_map_equals_its_dense_matrix(size, count, directed, loops, data):
    edges = random_graph(size, count, data.draw(st.integers(0, 99)), directed)
    x = gaussian(size, *data.draw(st.sampled_from([(), (1,), (9,), (3, 3), (2, 5)])))
    nodes = data.draw(st.none() | st.lists(st.integers(0, size - 1), max_size=3))
    adjacency, identity = dense_adjacency(edges, size, directed, loops), torch.eye(size).double()
    own_q = gaussian(size, seed=1).exp()
    cases = {
        "hops": ([3, 0, 1, 3], lambda k: torch.tensordot(adjacency.matrix_power(k), x, 1)),
        "t": (
            [2.0, 0.0],
            lambda t: torch.tensordot((t * (adjacency - identity)).matrix_exp(), x, 1),
        ),
        "alpha": (
            [0.2, 1.0],
            lambda a: dense_smooth(x, *edges, directed, alpha=a, add_self_loops=loops),
        ),
        "q": ([0.5, own_q], lambda q: dense_smooth(x, *edges, directed, q=q)),
    }
    if nodes and len(nodes) in (size, 3) and max(nodes) < 2:
        return  # These could be flags.
    for name, (values, truth) in cases.items():
        options = {name: values, "tol": None if name in ("hops", "t") else 1e-10}
        results = precompute(
            x, *edges, nodes=nodes, directed=directed, add_self_loops=loops, **options
        )
        for value, result in zip(values, results, strict=True):
            torch.testing.assert_close(
                result, truth(value)[slice(None) if nodes is None else nodes]
            )


def test_hops_are_pygs_sign():
    edge_index, x = random_graph(40, 120, weighted=False)[0].unique(dim=1), gaussian(40, 9).float()
    data = SIGN(2)(Data(x=x, edge_index=edge_index.contiguous()))
    results = precompute(x, edge_index, hops=[1, 2], add_self_loops=False)
    torch.testing.assert_close(results, [data.x1, data.x2])


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("strength", [{"alpha": 0.1}, {"q": torch.arange(60) % 3 * 0.5}])
def test_the_estimate_is_smooths_and_few_nodes_get_its_rows(directed, strength):
    edges, x = random_graph(60, 400, 0, directed), gaussian(60, 9) + 5
    options = {"directed": directed, "seed": 3, **strength}
    truth = tg_rsf.smooth(x, *edges, **options)
    for nodes in None, [7, 3, 7], torch.arange(60) % 2 == 0:
        result = precompute(x, *edges, nodes=nodes, **options)
        torch.testing.assert_close(result, truth if nodes is None else truth[nodes])


def test_it_is_unbiased_in_the_least_memory(always_reduced, never_dense, monkeypatch):
    # One step and many forests leave a bias of 3% large enough to see, if there were one.
    monkeypatch.setattr("tg_rsf._solve.plan.STEPS_UNDIRECTED", StepFit(0.01, 0.0))
    monkeypatch.setattr("tg_rsf._solve.plan.LEAST_STEPS", 1)
    monkeypatch.setattr("tg_rsf._solve.plan.FORESTS_BESIDE_CHOSEN_STEPS", 200)
    graph, x = tg_rsf.Graph(grid_edges(4), directed=False), gaussian(16, 2)
    memory = RESERVED_BYTES + 16 * 300 + x.nbytes
    samples = [precompute(x, graph, q=0.1, memory=memory, seed=seed) for seed in range(300)]
    assert not torch.allclose(samples[0], tg_rsf.smooth(x, graph, q=0.1, seed=0))
    assert_unbiased(torch.stack(samples), dense_smooth(x, grid_edges(4), q=0.1))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("loops", [False, True])
def test_hops_of_few_nodes_read_only_their_neighbourhoods(monkeypatch, directed, loops):
    monkeypatch.setattr(passes, "VALUES_PER_NEARBY_ENTRY", 1)
    edges, x, nodes = random_graph(400, 500, 0, directed), gaussian(400, 9), [399, 2, 17, 2, 40]
    adjacency = dense_adjacency(edges, 400, directed, loops)
    powers = [adjacency.matrix_power(k)[nodes] for k in (2, 0, 1)]
    truth = [power @ x for power in powers]
    x[
        torch.linalg.matrix_power(dense_adjacency(edges, 400, directed, True), 2)[nodes].sum(0) == 0
    ] = torch.nan
    options = {"hops": [2, 0, 1], "nodes": nodes, "directed": directed, "add_self_loops": loops}
    torch.testing.assert_close(precompute(x, *edges, **options), truth)


def test_nothing_is_learned_and_x_is_left_alone():
    edge_index, weight = random_graph(20, 60)
    x = gaussian(20, 3).requires_grad_()
    result = precompute(x, edge_index, weight.requires_grad_(), hops=0)
    result += 1
    assert not result.requires_grad
    assert torch.equal(x, gaussian(20, 3))


@pytest.mark.parametrize("shape", [(0, 3), (4, 0)])
def test_empty_features(tmp_path, shape):
    assert precompute(np.ones(shape), [], q=1, out=tmp_path / "z.npy").shape == shape


def test_one_bar_fills_once(monkeypatch):
    seen = []
    monkeypatch.setattr(Progress, "advance", lambda bar, by=1: seen.append((bar, by)))
    for options in {"alpha": [0.1, 0.2]}, {"hops": [1, 2]}, {"q": 1.0, "tol": 1e-3}:
        seen.clear()
        precompute(gaussian(20, 9), *random_graph(20, 60), **options)
        steps = [by for bar, by in seen if bar.total == passes._TICKS]
        assert sum(steps) == passes._TICKS
        assert 0 <= min(steps) <= max(steps) < 400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"alpha": 0.1, "hops": 1}, "Both 'alpha' and 'hops'"),
        ({"alpha": []}, "at least one"),
        ({"q": [1.0, None]}, "no None"),
        ({"q": [1.0, torch.ones(3)]}, "'q' has shape"),
        ({"hops": 1, "tol": 0.1}, "is exact"),
        ({"q": 1, "tol": 1e-6, "dtype": np.float16}, "a wider 'dtype'"),
        ({"q": 1, "dtype": torch.int32}, "'dtype' is"),
        ({"q": 1, "dtype": "nonsense"}, "'dtype' is"),
        ({"q": 1, "nodes": [20]}, "'nodes' holds"),
        ({"q": 1, "memory": "4GB"}, "counts bytes"),
        ({"q": 1, "memory": 4}, "at least memory="),
        ({"hops": [1, 2], "out": "z.npy"}, "a list of 2"),
        ({"hops": 1, "out": np.empty((20, 2))}, r"shape \[20, 3\]"),
        ({"hops": 1, "out": np.empty((20, 3), int)}, "floats"),
        ({"hops": 1, "out": np.empty((20, 3)), "dtype": torch.half}, "holds torch.float16"),
        ({"hops": 1, "out": np.broadcast_to(0.0, (20, 3))}, "cannot be written"),
        ({"hops": 1, "out": "z.npy", "dtype": torch.bfloat16}, "cannot hold"),
        ({"hops": 1, "out": "."}, "not a file"),
        ({"hops": 1, "out": "data.h5"}, "always written as a .npy"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        precompute(gaussian(20, 3), *random_graph(20, 60), **options)


def test_a_hub_that_overflows_half_precision_is_refused(tmp_path):
    star = torch.stack([torch.zeros(2000, dtype=torch.long), torch.arange(1, 2001)])
    x = torch.full((2001, 2), 5000.0, dtype=torch.half)
    for options in {}, {"nodes": [0]}, {"out": tmp_path / "z.npy"}, {"out": torch.empty_like(x)}:
        with pytest.raises(ValueError, match="float16 cannot hold"):
            precompute(x, star, alpha=0.1, directed=False, **options)
    assert precompute(x, star, alpha=0.1, directed=False, dtype=torch.float)[0, 0] > 65504


@pytest.mark.parametrize(
    "setting",
    [
        torch.inference_mode,
        torch.no_grad,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
    ids=["inference", "no_grad", "autocast", "default device"],
)
@pytest.mark.parametrize("background", [False, True])
def test_the_settings_of_a_thread_change_nothing(monkeypatch, setting, background):
    if background:
        monkeypatch.setattr("tg_rsf._runtime.executor.LEAST_SIZE_FOR_BACKGROUND", 0)
    graph, x = tg_rsf.Graph(*random_graph(40, 120), num_nodes=40), gaussian(40, 9).float()
    for options in {"hops": 2}, {"alpha": 0.1}, {"alpha": 0.1, "nodes": [3, 9]}:
        truth = precompute(x, graph, seed=0, **options)
        with setting():
            new = precompute(x, graph, seed=0, **options)
            given = precompute(x, graph, seed=0, out=torch.zeros_like(truth), **options)
        assert torch.equal(new, truth)
        assert torch.equal(given, truth)


def test_an_out_from_inference_mode_is_refused_outside_it():
    with torch.inference_mode():
        out = torch.empty(20, 3)
    with pytest.raises(TypeError, match="made in inference mode"):
        precompute(gaussian(20, 3), *random_graph(20, 60), hops=1, out=out)


def test_bad_values_are_placed():
    x, edges = gaussian(40, 3, 3), random_graph(40, 90)
    with pytest.raises(ValueError, match="float16 cannot hold"):
        precompute(1e6 * x, *edges, hops=1, dtype=torch.half)
    x[33, 2, 1] = torch.nan
    with pytest.raises(ValueError, match=r"nan at \[33, 2, 1\]"):
        precompute(x, *edges, hops=1)

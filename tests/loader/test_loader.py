"""The mini-batch loader."""

import pickle
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import assert_unbiased, dense_smooth, gaussian, grid_edges, random_graph
from torch_geometric import seed_everything
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.nn import SimpleConv
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import to_undirected

from tg_rsf.loader import RSFLoader


@pytest.fixture(autouse=True)
def _one_thread(threads):
    """Batches this small only wait for more threads."""
    threads(1)


def propagated(batch):
    return SimpleConv()(batch.x, batch.edge_index, batch.edge_weight)[: batch.batch_size]


def grid():
    return Data(x=gaussian(400, 2).float(), edge_index=to_undirected(grid_edges(20)))


def epochs(loader, count=2):
    return [tuple(batch.n_id.tolist()) for _ in range(count) for batch in loader]


@pytest.mark.parametrize(("strength", "directed"), [({"q": 0.5}, True), ({"alpha": 0.1}, None)])
def test_a_stock_layer_on_a_batch_is_unbiased(strength, directed):
    edge_index, weight = random_graph(300, 900, directed=bool(directed))
    data, nodes = Data(gaussian(300, 2) + 1, edge_index, edge_weight=weight), [9, 250, 9, 0, 31]
    options = {"input_nodes": nodes, "num_samples": 16, "directed": directed, "batch_size": 3}
    loader = RSFLoader(data, **options, **strength)
    truth = dense_smooth(data.x, edge_index, weight, bool(directed), **strength)[nodes]
    assert_unbiased([torch.cat(list(map(propagated, loader))) for _ in range(100)], truth)


def test_a_batch_has_its_seeds_first_and_the_attributes_of_its_nodes():
    data = grid()
    data.y, data.name, data.label = torch.arange(400), "grid", [f"n{i}" for i in range(400)]
    data.array, data.sparse = np.arange(400), torch.eye(400).to_sparse_csr()
    data.edge_attr, data.edge_kind = torch.ones(1520, 3), torch.zeros(1520)
    mask, keys, seen = torch.arange(400) % 7 == 3, data.keys(), []
    loader = RSFLoader(data, input_nodes=mask, alpha=0.1, batch_size=16, shuffle=True)
    assert len(loader) == 4
    for batch in loader:
        n_id, seeds = batch.n_id, batch.n_id[: batch.batch_size]
        assert batch.validate()
        assert torch.equal(seeds, mask.nonzero()[batch.input_id, 0])
        assert len(n_id.unique()) == len(n_id) == len(batch.edge_index.unique()) == batch.num_nodes
        assert batch.edge_index[1].unique().tolist() == list(range(batch.batch_size))
        assert torch.equal(batch.x, data.x[n_id])
        for ids in batch.y, batch.array, batch.sparse.to_dense().argmax(1):
            assert torch.equal(ids, n_id)
        assert (batch.name, batch.label) == ("grid", [f"n{i}" for i in n_id.tolist()])
        assert not {"edge_attr", "edge_kind"} & set(batch.keys())
        assert batch.edge_weight.dtype == torch.float32
        seen += seeds.tolist()
    assert seen != sorted(seen) == mask.nonzero()[:, 0].tolist()
    assert data.keys() == keys


def test_weights_are_found_by_name_or_in_a_sparse_matrix():
    edge_index, weight = random_graph(50, 150)
    edge_index, weight = to_undirected(edge_index, weight)
    data, options = Data(gaussian(50, 2), edge_index, edge_weight=weight), {"seed": 1}
    expected = propagated(RSFLoader(data, **options)([4, 2]))
    named = RSFLoader(Data(data.x, edge_index, weight), edge_weight="edge_attr", **options)
    sparse = RSFLoader(ToSparseTensor(layout=torch.sparse_csr)(data), **options)
    assert torch.equal(propagated(named([4, 2])), expected)
    assert torch.equal(propagated(sparse([4, 2])), expected)
    ignored = RSFLoader(data, edge_weight=None, transform=propagated, **options)
    assert not torch.allclose(ignored([4, 2]), expected)


def test_samples_stay_in_their_graph_of_a_batch():
    batch = RSFLoader(Batch.from_data_list([grid(), grid()]), alpha=0.1)([0, 799])
    assert torch.equal(*batch.batch[batch.edge_index])


def assert_fresh_and_repeatable(runs=2, **options):
    def run(global_seed):
        seed_everything(global_seed)
        return epochs(RSFLoader(grid(), input_nodes=[210] * 4, alpha=0.05, **options))

    first = run(0)
    assert len(set(first)) == 8
    if runs > 1:
        assert run(0) == first
        assert (run(1) == first) == ("seed" in options)


@pytest.mark.parametrize("options", [{}, {"seed": 3}])
def test_epochs_differ_and_runs_repeat(options):
    assert_fresh_and_repeatable(**options)


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.parametrize("options", [{"seed": 3, "runs": 1}, {"persistent_workers": True}])
def test_forked_workers_draw_different_samples(options):
    assert_fresh_and_repeatable(num_workers=2, multiprocessing_context="fork", **options)


@pytest.mark.slow
def test_spawned_workers_draw_different_samples():
    options = {"multiprocessing_context": "spawn", "persistent_workers": True, "seed": 3}
    assert_fresh_and_repeatable(runs=1, num_workers=2, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (HeteroData(), {}, "to_homogeneous"),
        (Data(num_nodes=3), {}, "neither 'edge_index' nor 'adj_t'"),
        (Data(edge_index=torch.empty(2, 0), num_nodes=0), {}, "no nodes"),
        (grid(), {"input_nodes": [400]}, "'input_nodes' holds the id 400"),
        (grid(), {"edge_weight": "w"}, "names the attribute 'w'"),
        (grid(), {"edge_weight": torch.ones(2)}, "name of an attribute"),
        (grid(), {"collate_fn": list}, "Pass a 'transform'"),
        (grid(), {"transform": 3}, "'transform' is 3"),
        (grid(), {"seed": 0, "generator": torch.Generator()}, "Both 'seed' and 'generator'"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RSFLoader(data, **options)


@pytest.mark.slow
def test_the_example_learns(monkeypatch, capsys):
    folder = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "argv", ["mini_batches.py", "20000"])
    runpy.run_path(str(folder / "mini_batches.py"), run_name="__main__")
    alone, propagated = map(float, re.findall(r"accuracy ([\d.]+)%", capsys.readouterr().out))
    assert propagated > alone + 20


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_weights_have_the_features_dtype_and_names_follow_their_nodes(dtype):
    names = np.array(list("abcdefghi"))
    data = Data(x=gaussian(9, 2).to(dtype), edge_index=grid_edges(3), name=names)
    batch = next(iter(RSFLoader(data, directed=False, batch_size=2)))
    assert propagated(batch).dtype == dtype
    assert batch.name.tolist() == names[batch.n_id].tolist()


def test_a_copy_of_a_seeded_loader_draws_the_same_batches():
    data = Data(edge_index=grid_edges(10), num_nodes=100)
    loader = RSFLoader(data, q=0.1, directed=False, batch_size=9, shuffle=True, seed=1)
    batches = [next(iter(one)) for one in (pickle.loads(pickle.dumps(loader)), loader)]
    assert torch.equal(batches[0].n_id, batches[1].n_id)
    assert torch.equal(batches[0].edge_weight, batches[1].edge_weight)


def test_loaders_that_an_earlier_release_stored_give_the_batches_of_new_ones():
    file = Path(__file__).parents[1] / "stored" / "format_2_loaders.bin"
    for old, options in torch.load(file, weights_only=False):
        same = {"edge_weight": "w", "input_nodes": [7, 2, 5], "batch_size": 2, "seed": 1}
        new = RSFLoader(old.data, **same, **options)
        for found, expected in zip(pickle.loads(pickle.dumps(old)), new, strict=True):
            assert torch.equal(found.n_id, expected.n_id)
            assert torch.allclose(found.edge_weight, expected.edge_weight)


def test_a_pickled_loader_names_no_internal_class():
    stored = pickle.dumps(RSFLoader(grid(), alpha=0.1), protocol=2)
    assert set(re.findall(rb"tg_rsf[\w.]*\n(\w+)", stored)) == {b"RSFLoader", b"Graph"}

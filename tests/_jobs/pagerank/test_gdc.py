"""SparseGDC, against PyG's exact GDC."""

import copy
import io
import tracemalloc

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_weights, gaussian, grid_edges, random_graph
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.transforms import GDC
from torch_geometric.utils import to_undirected

from tg_rsf.transforms import SparseGDC

DIFFUSIONS = [
    {"method": "ppr", "alpha": 0.15},
    {"method": "heat", "t": 3.0},
    {"method": "coeff", "coeffs": [0.0, 0.7, 0.0, 0.4]},
    {"method": "coeff", "coeffs": [1.0, 2.0, -0.5]},
]


def top(k, dim=0):
    return {"method": "topk", "k": k, "dim": dim}


def dense(data):
    empty = torch.zeros(data.num_nodes, data.num_nodes, dtype=data.edge_attr.dtype)
    return empty.index_put_(tuple(data.edge_index), data.edge_attr)


def weighted(size, edges, seed=0, directed=False):
    edge_index, weight = random_graph(size, edges, seed, directed)
    return Data(edge_index=edge_index, edge_attr=weight, num_nodes=size)


@pytest.fixture
def _double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.usefixtures("_double")
@pytest.mark.parametrize("inward", ["sym", "col", "row"])
@pytest.mark.parametrize("diffusion", DIFFUSIONS, ids=lambda options: options["method"])
def test_every_choice_matches_gdc(inward, diffusion, threads):
    threads(1)

    @settings(max_examples=8)
    @given(
        seed=st.integers(0, 999),
        directed=st.booleans(),
        loop=st.sampled_from([None, 1.0, 0.3]),
        outward=st.sampled_from(["sym", "col", "row", None]),
        keep=st.sampled_from([top(4, 0), top(4, 1), {"method": "threshold", "eps": 0.0123}]),
    )
    def check(seed, directed, loop, outward, keep):
        data = weighted(24, 45, seed, directed)
        # GDC's "coeff" fails if the last node has no edge.
        data.edge_index[:, 0] = 23
        theirs = GDC(loop, inward, None, diffusion, dict(keep))
        everything = GDC(loop, inward, None, diffusion, top(24))
        options = {**diffusion, "eps": 1e-13}, keep
        ours = SparseGDC(loop, inward, None, *options)(data)
        # Among equal entries, the two may keep different ones.
        ranked = [dense(out).sort(keep.get("dim", 0)).values for out in (ours, theirs(data))]
        assert torch.allclose(ranked[0], ranked[1].clamp(min=0), atol=1e-8)
        assert torch.allclose(ours.edge_attr, dense(everything(data))[tuple(ours.edge_index)])
        _, normalised = theirs.transition_matrix(ours.edge_index, ours.edge_attr, 24, outward)
        assert torch.allclose(
            SparseGDC(loop, inward, outward, *options)(data).edge_attr, normalised
        )
        keys = ours.edge_index[0] * 24 + ours.edge_index[1]
        assert (keys.diff() > 0).all()

    check()


@pytest.mark.usefixtures("_double")
@pytest.mark.parametrize("diffusion", DIFFUSIONS, ids=lambda options: options["method"])
@pytest.mark.parametrize("keep", [top(4, 1), top(4, 0), {"method": "threshold", "eps": 0}])
@pytest.mark.parametrize(("scale", "directed"), [(0.05, True), (1.0, True), (0.4, False)])
def test_no_normalisation_and_a_threshold_of_zero_match_gdc(diffusion, keep, scale, directed):
    data = weighted(24, 45, 1, directed)
    data.edge_index[:, 0], data.edge_attr = 23, scale * data.edge_attr
    links = dense_weights(data.edge_index, data.edge_attr, 24, True) + 0.3 * torch.eye(24)
    diverges = diffusion["method"] == "ppr" and 0.85 * torch.linalg.eigvals(links).abs().max() > 1
    for inward in None, "sym":
        options = 0.3, inward, None, diffusion, keep
        if diverges and inward is None:
            with pytest.raises(ValueError, match="may diverge"):
                SparseGDC(*options)(data)
            continue
        ours, theirs = (dense(kind(*options)(data)).clamp(min=0) for kind in (SparseGDC, GDC))
        ours, theirs = (out.sort(keep.get("dim", 0)).values for out in (ours, theirs))
        assert (ours - theirs).abs().max() <= (1e-2 if "k" in keep else 1e-5) * theirs.max()


def test_a_diffusion_that_diverges_without_normalisation_is_refused():
    data = weighted(24, 90)
    with pytest.raises(ValueError, match=r"may diverge\. Set it to 'sym'"):
        SparseGDC(normalization_in=None)(data)
    with pytest.raises(ValueError, match="overflows"):
        SparseGDC(normalization_in=None, diffusion_kwargs={"method": "heat", "t": 99})(data)


@pytest.mark.parametrize("diffusion", DIFFUSIONS[:2], ids=["ppr", "heat"])
@pytest.mark.parametrize("keep", [{"eps": 1e-3}, {"avg_degree": 9}])
def test_a_symmetric_result_is_exactly_symmetric(diffusion, keep):
    options, data = (
        (1, "sym", "sym", diffusion, {"method": "threshold", **keep}),
        weighted(400, 900),
    )
    ours, theirs = dense(SparseGDC(*options)(data)), dense(GDC(*copy.deepcopy(options))(data))
    assert torch.equal(ours, ours.T)
    assert (ours - theirs).abs().sum() < 0.05 * theirs.sum()
    assert ours.count_nonzero() <= 400 * keep.get("avg_degree", 400)


@pytest.mark.usefixtures("_double")
@pytest.mark.parametrize("diffusion", [DIFFUSIONS[0], DIFFUSIONS[3]], ids=["ppr", "coeff"])
@pytest.mark.parametrize("keep", [top(5, 0), top(5, 1), {"method": "threshold", "eps": 2e-3}])
def test_rows_through_hubs_match_gdc(diffusion, keep, monkeypatch):
    monkeypatch.setattr("tg_rsf._jobs.pagerank.sparse_rows._HUB_PASSES_TIMES_ALPHA", 0.1)
    data = weighted(400, 300, directed=True)
    spokes = to_undirected(torch.stack([torch.arange(700) // 350, torch.arange(700) % 400]))
    data.edge_index = torch.cat([data.edge_index, spokes], 1)
    data.edge_attr = gaussian(data.edge_index.size(1)).exp()
    theirs = dense(GDC(1, "sym", None, diffusion, keep)(data)).clamp(min=0)
    ours = dense(SparseGDC(1, "sym", None, {**diffusion, "eps": 1e-10}, keep)(data))
    ours, theirs = (out.sort(keep.get("dim", 0)).values.double() for out in (ours, theirs))
    assert torch.allclose(ours, theirs, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("degree", [1, 6, 500])
@pytest.mark.parametrize("inward", ["col", "row"])
def test_avg_degree_keeps_the_largest_entries_of_a_renumbered_graph(degree, inward, threads):
    threads(1)
    data, keep = weighted(400, 1500), {"method": "threshold", "avg_degree": degree}
    theirs = GDC(1.0, inward, None, DIFFUSIONS[0], dict(keep))(data)
    ours = SparseGDC(1.0, inward, None, {**DIFFUSIONS[0], "eps": 1e-9}, keep)(data)
    assert torch.allclose(dense(ours), dense(theirs), atol=1e-6)
    assert "eps" not in keep


def test_ties_do_not_take_the_degree_past_the_average(threads):
    data = Data(edge_index=torch.ones(60, 60).triu(1).nonzero().T, num_nodes=60)
    data.edge_index = to_undirected(data.edge_index)
    keep, results = {"method": "threshold", "avg_degree": 5}, []
    for count in 1, 2:
        threads(count)
        results.append(
            SparseGDC(1, "sym", "col", {"method": "coeff", "coeffs": [0, 1]}, keep)(data)
        )
        assert results[-1].num_edges == 300
    assert torch.equal(results[0].edge_index, results[1].edge_index)


@pytest.mark.parametrize(("inward", "dim"), [("sym", 0), ("sym", 1), ("col", 1), ("row", 0)])
def test_the_default_tolerance_holds_with_weights_over_many_decades(inward, dim):
    data = weighted(150, 300)
    data.edge_attr = 10 ** (6 * data.edge_attr)
    options = None, inward, None, DIFFUSIONS[0], top(8, dim)
    truth = dense(GDC(*options)(data))
    error = (dense(SparseGDC(*options)(data)) - truth).norm(dim=dim) / truth.norm(dim=dim)
    assert error.max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "diffusion"), [("cora", DIFFUSIONS[1]), ("citeseer", DIFFUSIONS[0])]
)
def test_the_defaults_are_within_five_percent_on_real_graphs(real_graph, name, diffusion):
    data = real_graph(name)
    data = Data(edge_index=data.edge_index, num_nodes=data.num_nodes)
    options = 1, "sym", "col", diffusion, top(64)
    truth = dense(GDC(*options)(data))
    assert (dense(SparseGDC(*options)(data)) - truth).abs().sum() < 0.05 * truth.sum()


@pytest.mark.parametrize("diffusion", DIFFUSIONS[:2], ids=["ppr", "heat"])
def test_the_leaves_of_a_hub_get_k_neighbours(diffusion):
    star = torch.stack([torch.zeros(300, dtype=torch.long), torch.arange(1, 301)])
    data = Data(edge_index=to_undirected(star), num_nodes=302)
    out = SparseGDC(1, "sym", "col", {**diffusion, "eps": 0.1}, top(8))(data)
    assert out.edge_index[1].bincount().tolist() == [8] * 301 + [1]


def test_a_batch_splits_into_its_rewired_graphs_and_the_input_stays():
    graphs = [weighted(size, edges, size) for size, edges in [(9, 20), (3, 0), (14, 30)]]
    for graph in graphs:
        graph.edge_weight, graph.edge_attr = graph.edge_attr, None
    batch, transform = Batch.from_data_list(graphs), SparseGDC(sparsification_kwargs=top(3))
    before = copy.deepcopy(batch)
    for part, graph in zip(transform(batch).to_data_list(), graphs, strict=True):
        alone = transform(
            Data(None, graph.edge_index, graph.edge_weight, num_nodes=graph.num_nodes)
        )
        assert torch.equal(part.edge_index, alone.edge_index)
        assert torch.allclose(part.edge_attr, alone.edge_attr, atol=1e-3)
        assert torch.equal(part.edge_weight, part.edge_attr)
    assert torch.equal(batch[2].edge_weight, before[2].edge_weight)
    assert torch.equal(batch.edge_index, before.edge_index)


def test_each_graph_of_a_batch_gets_its_own_average_degree():
    graphs = [weighted(size, edges, size) for size, edges in [(30, 25), (2, 1), (20, 150)]]
    transform = SparseGDC(sparsification_kwargs={"method": "threshold", "avg_degree": 4})
    parts = transform(Batch.from_data_list(graphs)).to_data_list()
    assert parts[2].num_edges == 80
    for part, graph in zip(parts, graphs, strict=True):
        assert torch.equal(dense(part), dense(transform(graph)))


@pytest.mark.parametrize("batched", [False, True])
def test_attributes_of_the_old_edges_are_dropped_and_targets_stay(batched):
    data = weighted(9, 20)
    count = data.num_edges
    data.update({"x": gaussian(9, 2), "edge_type": torch.ones(count), "time": gaussian(count, 2)})
    data.update({"edge_label_index": data.edge_index.flip(0), "edge_label": torch.ones(count)})
    transform = SparseGDC(sparsification_kwargs=top(3))
    out = transform(Batch.from_data_list([data, data]))[1] if batched else transform(data)
    assert set(data.keys()) - set(out.keys()) == {"edge_type", "time"}
    assert torch.equal(out.edge_label_index, data.edge_label_index)
    assert torch.equal(out.edge_weight, out.edge_attr)
    assert out.directed


def test_one_column_of_edge_attr_is_a_feature():
    data = weighted(9, 20)
    plain = SparseGDC()(Data(edge_index=data.edge_index, num_nodes=9))
    data.edge_attr = data.edge_attr[:, None]
    assert torch.equal(dense(SparseGDC()(data)), dense(plain))


def test_a_symmetric_result_is_not_marked_as_directed():
    assert SparseGDC(normalization_out="sym")(weighted(9, 20)).directed is False


def test_like_pyg_and_a_stored_transform_touch_only_the_edges_and_their_weights():
    data, stored = weighted(9, 20), SparseGDC()
    data.edge_type = torch.ones(data.num_edges)
    del stored.like_pyg
    for transform in stored, SparseGDC(like_pyg=True):
        assert set(transform(data).keys()) == set(data.keys())
        assert "like_pyg" not in repr(transform)


@pytest.mark.parametrize("size", [0, 1, 3])
@pytest.mark.parametrize("keep", [None, top(2)])
def test_graphs_with_no_edges_get_loops(size, keep):
    data = Data(edge_index=torch.empty(2, 0, dtype=torch.long), num_nodes=size)
    assert torch.equal(dense(SparseGDC(sparsification_kwargs=keep)(data)), torch.eye(size))


@pytest.mark.parametrize("keep", [top(32), {"method": "threshold", "avg_degree": 32}])
def test_memory_stays_within_three_times_the_output(keep):
    data = Data(edge_index=to_undirected(grid_edges(120)), num_nodes=120**2)
    transform = SparseGDC(
        diffusion_kwargs={**DIFFUSIONS[0], "eps": 5e-4}, sparsification_kwargs=keep
    )
    transform(weighted(3, 3))
    tracemalloc.start()
    out = transform(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (out.edge_index.nbytes + out.edge_attr.nbytes)


def test_it_is_stored_and_its_repr_tells_all_options():
    transform = SparseGDC(None, "row", None, {"t": 5, "method": "heat"}, top(3, 1))
    torch.save(transform, file := io.BytesIO())
    assert repr(torch.load(io.BytesIO(file.getvalue()), weights_only=False)) == (
        "SparseGDC(self_loop_weight=0.0, normalization_in='row', normalization_out=None, "
        "diffusion_kwargs={'method': 'heat', 't': 5}, "
        "sparsification_kwargs={'dim': 1, 'k': 3, 'method': 'topk'}, like_pyg=False)"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"self_loop_weight": -1}, "'self_loop_weight' is -1"),
        ({"normalization_in": "rw"}, "'normalization_in' is 'rw'"),
        ({"normalization_out": "both"}, "'normalization_out' is 'both'"),
        ({"diffusion_kwargs": {"alpha": 0.1}}, "'method' of 'diffusion_kwargs' is None"),
        ({"diffusion_kwargs": {"method": "heat"}}, "lacks 't'"),
        ({"diffusion_kwargs": {"method": "heat", "t": 1, "alpha": 0.1}}, "has 'alpha'"),
        ({"diffusion_kwargs": {"method": "coeff", "coeffs": []}}, "'coeffs' is"),
        ({"diffusion_kwargs": {"method": "coeff", "coeffs": [1, torch.nan]}}, "'coeffs' is"),
        ({"sparsification_kwargs": top(3, 2)}, "'dim' is 2"),
        ({"sparsification_kwargs": {"method": "threshold"}}, "neither 'eps' nor 'avg_degree'"),
        ({"sparsification_kwargs": {"method": "threshold", "eps": -1}}, "'eps' is -1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SparseGDC(**options)


def test_bad_data_is_named():
    data = weighted(5, 5)
    with pytest.raises(ValueError, match="'edge_attr' holds -"):
        SparseGDC()(Data(edge_index=data.edge_index, edge_attr=-data.edge_attr, num_nodes=5))
    data.edge_attr = torch.ones(10, 2)
    with pytest.raises(ValueError, match=r"'edge_attr' has shape \[10, 2\]"):
        SparseGDC()(data)
    del data.edge_attr
    assert SparseGDC()(data).num_edges
    with pytest.raises(ValueError, match="no tensor 'edge_index'"):
        SparseGDC()(Data(num_nodes=2))
    with pytest.raises(TypeError, match="to_homogeneous"):
        SparseGDC()(HeteroData())


@pytest.mark.parametrize(
    "diffusion", [{"method": "ppr", "alpha": 0.05}, {"method": "heat", "t": 5}]
)
def test_the_default_tolerance_holds_on_a_dense_graph(diffusion):
    edge_index = to_undirected(random_graph(400, 12_000)[0], num_nodes=400)
    data = Data(edge_index=edge_index, num_nodes=400)
    options = 1, "sym", None, diffusion
    exact = dense(GDC(*options, {"method": "threshold", "eps": 0})(data))
    found = dense(SparseGDC(*options, top(16))(data))
    kept, best = exact * (found > 0), exact.topk(16, dim=0).values
    assert kept.sum() > 0.99 * best.sum()
    assert (found - kept).abs().sum() < 0.05 * kept.sum()

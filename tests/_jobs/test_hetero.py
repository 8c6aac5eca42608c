"""Several types of node and edge, against dense matrices that are put together block by block."""

import copy
import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_unbiased, dense_operator, dense_weights, gaussian
from torch.nn import Parameter
from torch_geometric import EdgeIndex
from torch_geometric import transforms as T
from torch_geometric.data import Batch, Data, HeteroData
from torch_geometric.data.dataset import _repr
from torch_geometric.nn import to_hetero_with_bases
from torch_geometric.utils import coalesce, to_undirected

import tg_rsf
from tg_rsf.nn import RSFHeteroPropagate
from tg_rsf.transforms import RSFFeaturePropagation, RSFLabelPropagation, RSFPropagate

RATES, SHOWN = ("user", "rates", "item"), ("item", "shown_to", "user")
KNOWS, HAS = ("user", "knows", "user"), ("item", "has", "tag")
RATED = ("item", "rev_rates", "user")
WEIGHTS = {RATES: 2.0, SHOWN: 0.3, KNOWS: 1.0, HAS: 5.0}
TYPES = ("user", "item", "tag")
EXACT = {"tol": 1e-10, "directed": False}


def make_data(seed=0, sizes=(7, 5, 4), featured=TYPES, num_edges=12):
    """One-way relations with loops, two of them against each other, and an isolated tag."""
    generator, data = torch.Generator().manual_seed(seed), HeteroData()
    for k, (kind, size) in enumerate(zip(TYPES, sizes, strict=True)):
        if kind in featured:
            data[kind].x = gaussian(size, 3, seed=seed + k)
        else:
            data[kind].num_nodes = size + (kind == "tag")
    for relation in WEIGHTS:
        counts = (sizes[TYPES.index(kind)] for kind in relation[::2])
        ends = [torch.randint(count, (num_edges,), generator=generator) for count in counts]
        edge_index = data[relation].edge_index = coalesce(torch.stack(ends))
        if relation != HAS:
            weight = torch.rand(edge_index.size(1), generator=generator, dtype=torch.float64)
            data[relation].edge_weight = 0.2 + weight
    data["user"].y = torch.arange(sizes[0]) % 3
    data["user"].train_mask = torch.arange(sizes[0]) < 4
    return data


def dense(data, weights=WEIGHTS, directed=False):
    first = dict(zip(TYPES, np.cumsum([0] + [data[k].num_nodes for k in TYPES]), strict=False))
    return sum(
        weight
        * dense_weights(
            data[kind].edge_index + torch.tensor([[first[kind[0]]], [first[kind[2]]]]),
            data[kind].get("edge_weight"),
            data.num_nodes,
            directed,
        )
        for kind, weight in weights.items()
    )


def stacked(data, key="x", width=3):
    rows = [data[k].get(key, torch.zeros(data[k].num_nodes, width)) for k in TYPES]
    return torch.cat(rows).double()


def has_features(data):
    return torch.cat([torch.full((data[k].num_nodes,), "x" in data[k]) for k in TYPES])


def relayed(matrix, x, featured, q=None, alpha=None, add_self_loops=True):
    """The dense solve with q = 0 on the relays, among the nodes that features reach."""
    live = featured
    for _ in matrix:
        live = live | (matrix[:, live].sum(1) > 0)
    matrix, x, out = matrix[live][:, live], x[live], torch.zeros_like(x)
    if alpha is None:
        out[live] = dense_operator(matrix, q=q * featured[live].double()) @ x
        return out
    degree = (matrix.sum(1) + add_self_loops * (matrix.diagonal() == 0))[:, None]
    safe = degree.where(degree > 0, 1)
    kernel = dense_operator(matrix, q=alpha / (1 - alpha) * safe[:, 0] * featured[live])
    smoothed = safe.sqrt() * (kernel @ (x * (degree > 0) / safe.sqrt()))
    out[live] = smoothed.where(degree > 0, alpha * x)
    return out


def apply_layer(layer, data, **options):
    sizes = {kind: data[kind].num_nodes for kind in TYPES}
    edges = data.edge_index_dict, data.edge_weight_dict
    out = layer(data.x_dict, *edges, num_nodes_dict=sizes, **options)
    return torch.cat([out[kind] for kind in TYPES])


def assert_close(found, expected):
    torch.testing.assert_close(found.double(), expected, rtol=1e-6, atol=1e-6)


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.tuples(*[st.integers(1, 6)] * 3),
    st.sets(st.sampled_from(TYPES), min_size=1),
    st.integers(0, 10),
    st.booleans(),
    st.sampled_from([{"q": 0.4}, {"alpha": 0.2}, {"alpha": 0.3, "add_self_loops": False}]),
)
def test_smoothing_is_the_dense_solve(seed, sizes, featured, num_edges, directed, strength):
    data = make_data(seed, sizes, featured, num_edges)
    matrix, x = dense(data, directed=directed), stacked(data)
    expected = relayed(matrix, x, has_features(data), **strength)
    if len(featured) == 3:
        assert_close(dense_operator(matrix, **strength) @ x, expected)
    options = {"edge_type": WEIGHTS, "directed": directed, "tol": 1e-10, **strength}
    before = copy.deepcopy(data)
    assert_close(stacked(RSFPropagate(**options)(data)), expected)
    assert_close(apply_layer(RSFHeteroPropagate(**options), data), expected)
    torch.testing.assert_close(data.to_dict(), before.to_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("strength", [{"q": 0.1}, {"alpha": 0.1}])
def test_forests_through_relays_are_unbiased(strength):
    data = make_data(featured=["user"])
    layer = RSFHeteroPropagate(edge_type=WEIGHTS, steps=0, directed=False, **strength)
    expected = relayed(dense(data), stacked(data), has_features(data), **strength)
    assert_unbiased((apply_layer(layer, data) for _ in range(100)), expected)


def test_relays_keep_a_constant_under_weights_of_many_decades():
    data = make_data(featured=["user"])
    data["user"].x = torch.full((7, 3), 5.0)
    weights = {RATES: 1e4, KNOWS: 1.0, HAS: 1e-4}
    out = RSFPropagate(q=50.0, edge_type=weights, directed=False)(data)
    linked = dense(data, weights).sum(1) > 0
    assert_close(stacked(out)[linked], torch.full((int(linked.sum()), 3), 5.0).double())
    assert not out["tag"].x[-1].any()


def test_a_q_for_each_node_with_features():
    data, q = make_data(featured=["item"]), torch.linspace(0.1, 2, 5).double()
    out = RSFPropagate(q=[q, 0.5], edge_type=WEIGHTS, **EXACT)(data)
    matrix, x, full = dense(data)[:-1, :-1], stacked(data)[:-1], torch.zeros(16).double()
    full[7:12] = q
    assert_close(stacked(out, "x1")[:-1], dense_operator(matrix, q=full) @ x)
    assert_close(stacked(out, "x2")[:-1], dense_operator(matrix, q=0.5 * (full > 0)) @ x)


@pytest.mark.parametrize("directed", [None, False])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("edge_type", "weights"),
    [
        ("all", dict.fromkeys([RATES, SHOWN, HAS], 1)),
        (["rates", "has"], {RATES: 1, HAS: 1}),
        ([RATES, RATED, ("item", "tag")], {RATES: 1, HAS: 1}),
        ({RATED: 3, "has": 0.5}, {RATES: 3, HAS: 0.5}),
        ({RATES: 3, RATED: 3, HAS: 0}, {RATES: 3}),
    ],
)
def test_a_relation_and_its_twin_count_once(edge_type, weights, sparse, directed):
    data = make_data()
    del data[KNOWS]
    both = T.Compose([T.ToUndirected(), *[T.ToSparseTensor()] * sparse])(data)
    out = RSFPropagate(q=0.5, edge_type=edge_type, tol=1e-10, directed=directed)(both)
    assert_close(stacked(out), dense_operator(dense(data, weights), q=0.5) @ stacked(data))


@pytest.mark.parametrize("name", ["rates", "rev_rates"])
def test_a_twin_that_lacks_some_edges_still_counts_once(name):
    data, sampled = make_data(), make_data()
    twin = sampled["item", name, "user"]
    twin.edge_index = data[RATES].edge_index.flip(0)[:, ::2]
    twin.edge_weight = data[RATES].edge_weight[::2]
    transform = RSFPropagate(edge_type="all", **EXACT)
    assert_close(stacked(transform(sampled)), stacked(transform(data)))
    del twin.edge_weight
    with pytest.raises(ValueError, match="Give weights to both"):
        transform(sampled)


@pytest.mark.parametrize("directed", [None, False])
def test_a_twin_within_one_type_counts_mutual_pairs_and_loops_once(directed):
    data = make_data(num_edges=30)
    loops = data[KNOWS].edge_index[0] == data[KNOWS].edge_index[1]
    links = dense_weights(data[KNOWS].edge_index, None, 7, True)
    assert loops.any()
    assert (links * links.T).triu(1).any()
    both = T.ToUndirected(merge=False)(data.clone())
    out = RSFPropagate(alpha=0.2, edge_type=[KNOWS], tol=1e-10, directed=directed)(both)
    weights = dense_weights(data[KNOWS].edge_index, data[KNOWS].edge_weight, 7)
    assert_close(out["user"].x, dense_operator(weights, alpha=0.2) @ data["user"].x)


@pytest.mark.parametrize("directed", [None, False])
@pytest.mark.parametrize(
    ("relation", "reverse"), [(RATES, SHOWN), (KNOWS, ("user", "known_by", "user"))]
)
def test_a_reverse_under_another_name_counts_once(relation, reverse, directed):
    data = make_data(num_edges=30)
    data[reverse].edge_index = data[relation].edge_index.flip(0, 1)
    data[reverse].edge_weight = data[relation].edge_weight.flip(0)
    expected = dense_operator(dense(data, {relation: 1.0}), q=1.0) @ stacked(data)
    options = {"edge_type": [relation, reverse], "tol": 1e-10, "directed": directed}
    assert_close(stacked(RSFPropagate(**options)(data)), expected)
    layer = RSFHeteroPropagate(learn_weights=True, **options)
    assert_close(apply_layer(layer, data).detach(), expected)


def test_relations_that_are_alike_but_not_twins_add_up():
    data, likes = make_data(), ("user", "likes", "user")
    data[SHOWN].edge_index = data[RATES].edge_index.flip(0)
    data[SHOWN].edge_weight = 2 * data[RATES].edge_weight
    del data[KNOWS].edge_weight
    data[likes].edge_index = data[KNOWS].edge_index = to_undirected(data[KNOWS].edge_index)
    weights = dict.fromkeys([RATES, SHOWN, KNOWS, likes], 1.0)
    expected = dense_operator(dense(data, weights), q=1.0) @ stacked(data)
    assert_close(stacked(RSFPropagate(edge_type=weights, **EXACT)(data)), expected)


def test_named_classes_mean_the_same_on_every_type():
    data = HeteroData()
    data["user"].y, data["item"].y = pd.Categorical(["cat", "dog"]), pd.Categorical(["dog"])
    data[RATES].edge_index = torch.tensor([[1], [0]])
    transform = RSFLabelPropagation(edge_type="all", directed=False, mask=None, keep_labels=True)
    with pytest.raises(ValueError, match="set_categories"):
        transform(data)
    for kind in ("user", "item"):
        data[kind].y = data[kind].y.set_categories(["cat", "dog", "eel"])
    assert transform(data)["item"].y_soft.tolist() == [[0, 1, 0]]


def test_types_outside_the_relations_are_left_alone():
    data = make_data()
    data["tag"].x, data["item"].x = torch.ones(4, 9), data["item"].x.float()
    options = {"edge_type": [RATES], "directed": False, "seed": 0}
    out = RSFPropagate(**options)(data)
    assert out["tag"].x is data["tag"].x
    assert (out["user"].x.dtype, out["item"].x.dtype) == (torch.float64, torch.float32)
    found = RSFHeteroPropagate(**options)(data.x_dict, data.edge_index_dict, data.edge_weight_dict)
    torch.testing.assert_close(found, out.x_dict, rtol=0, atol=0)


def test_the_edges_tell_the_size_of_a_type_that_states_none():
    data = HeteroData()
    data["user"].y = torch.tensor([0, 1, -1, -1])
    data[RATES].edge_index = torch.tensor([[0, 1, 2], [0, 2, 2]])
    out = RSFLabelPropagation(edge_type="all", mask=None, leave_one_out=False, directed=False)(data)
    assert out["user"].y_soft.argmax(1).tolist() == [0, 1, 1, 0]
    assert out["item"].y_soft.any(1).tolist() == [True, False, True]
    assert data.node_types == ["user"]


def test_forms_for_one_graph_keep_their_meaning():
    data = T.ToUndirected()(make_data())
    edges = data[KNOWS].edge_index, data[KNOWS].edge_weight
    expected = tg_rsf.smooth(data["user"].x, *edges, seed=0)
    for edge_type in None, list(KNOWS), [KNOWS], {"knows": 1}:
        out = RSFPropagate(edge_type=edge_type, seed=0)(data)
        assert torch.equal(out["user"].x, expected)
        assert out["item"].x is data["item"].x
    plain = Data(x=data["user"].x, edge_index=edges[0], edge_weight=edges[1])
    assert torch.equal(RSFPropagate(edge_type="all", seed=0)(plain).x, expected)


@pytest.mark.parametrize("item_mask", [None, torch.tensor([4, 2])])
def test_labels_on_one_type_or_two(item_mask):
    data, seeds = make_data(featured=[]), torch.zeros(17, 3, dtype=torch.float64)
    data["item"].y, data["item"].train_mask = torch.tensor([0, 0, 1, 0, 0]), item_mask
    seeds[[0, 1, 2, 3], [0, 1, 2, 0]] = 1
    seeds[[9, 11], [1, 0]] = float(item_mask is not None)
    options = {"alpha": 0.8, "edge_type": WEIGHTS, "tol": 1e-6, "directed": False}
    operator = dense_operator(dense(data), alpha=0.2, add_self_loops=False)
    out = RSFLabelPropagation(leave_one_out=False, **options)(data)
    assert_close(stacked(out, "y_soft"), operator @ seeds)
    out = RSFLabelPropagation(**options)(data)
    assert_close(stacked(out, "y_soft"), operator.fill_diagonal_(0) @ seeds)


@pytest.mark.parametrize("form", ["nan", "name", "tensor"])
def test_missing_features_and_types_without_any_are_filled_in(form):
    data, gaps = make_data(featured=["item"]), gaussian(5, 3, seed=5) > 0.3
    x, known = stacked(data), torch.zeros(17, 3, dtype=torch.bool)
    known[7:12], data["item"].gaps = ~gaps, gaps
    data["item"].x = data["item"].x.masked_fill(gaps, torch.nan if form == "nan" else 99)
    mask = {"nan": None, "name": "gaps", "tensor": gaps}[form]
    found = stacked(RSFFeaturePropagation(mask, fill_value=-7, edge_type=WEIGHTS, **EXACT)(data))
    matrix = dense(data)[:-1, :-1]
    means = matrix @ found[:-1] / matrix.sum(1, keepdim=True)
    assert_close(found[:-1], torch.where(known[:-1], x[:-1], means))
    assert found[-1].tolist() == [-7] * 3


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (RSFPropagate, {"alpha": 0.2}),
        (RSFLabelPropagation, {}),
        (RSFFeaturePropagation, {"normalization": "sym"}),
    ],
)
@pytest.mark.parametrize("edge_type", ["all", [RATES]])
def test_a_batch_splits_into_its_graphs(kind, options, edge_type):
    graphs = [make_data(k, (5 + k, 6 - k, 3), ["user"]) for k in range(3)]
    for store in (store for data in graphs for store in data.node_stores):
        # PyG cannot split a batch in which a node type has no tensor.
        store.node_id = torch.arange(store.num_nodes)
    transform = kind(edge_type=edge_type, out="z", tol=1e-6, directed=False, **options)
    batch = Batch.from_data_list(graphs)
    for part, data in zip(transform(batch).to_data_list(), graphs, strict=True):
        torch.testing.assert_close(part.z_dict, transform(data).z_dict, rtol=1e-4, atol=1e-5)
    assert all("z" not in store for store in batch.to_data_list()[0].node_stores)


def test_what_nothing_reaches_gets_the_mean_of_its_own_graph_in_a_batch():
    graphs = [make_data(k, featured=["item"]) for k in range(2)]
    filled = RSFFeaturePropagation(edge_type="all", **EXACT)(Batch.from_data_list(graphs))
    expected = torch.stack([data["item"].x.mean(0) for data in graphs])
    assert_close(filled["tag"].x[4::5], expected)


def test_the_fingerprint_sees_each_relation_and_weight():
    forms = ["all", [RATES], [RATES, HAS], {RATES: 1.0}, {RATES: torch.tensor(1.00001)}]
    transforms = [RSFPropagate(edge_type=form) for form in forms]
    assert len({_repr(pickle.loads(pickle.dumps(item))) for item in transforms}) == len(forms)


@pytest.mark.parametrize("featured", [TYPES, ["user"]])
@pytest.mark.parametrize("name", ["q", "alpha"])
@pytest.mark.parametrize("directed", [False, True])
def test_gradients_are_those_of_the_dense_solve(featured, name, directed):
    data, strength = make_data(featured=featured), Parameter(torch.tensor(0.3).double())
    weights = {**WEIGHTS, HAS: Parameter(torch.tensor(5.0).double())}
    options = {name: strength, "learn_weights": True, "directed": directed, "tol": 1e-10}
    layer = RSFHeteroPropagate(edge_type=weights, **options).double()
    inputs = [data["user"].x.requires_grad_(), data[KNOWS].edge_weight.requires_grad_()]
    leaves, probe = [*layer.parameters(), *inputs], gaussian(data.num_nodes, 3, seed=9)
    assert len(leaves) == 5

    scaled = {k: w * f for (k, w), f in zip(weights.items(), layer.log_factor.exp(), strict=True)}
    matrix = dense(data, scaled, directed)
    expected = relayed(matrix, stacked(data), has_features(data), **{name: strength})
    torch.testing.assert_close(
        *(torch.autograd.grad(out, leaves, probe) for out in (apply_layer(layer, data), expected))
    )


def test_twins_stay_equal_as_they_are_learned():
    data = T.ToUndirected()(make_data())
    layer = RSFHeteroPropagate(edge_type=data.edge_types, learn_weights=True)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    for _ in range(2):
        apply_layer(layer, data).square().sum().backward()
        optimizer.step()
    weights = layer.relation_weights()
    assert weights[RATES] == weights[RATED] != 1

    expected = apply_layer(layer.eval(), data)
    loaded = RSFHeteroPropagate(edge_type=data.edge_types, learn_weights=True).eval()
    loaded.load_state_dict(layer.state_dict())
    for other in loaded, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer):
        assert torch.equal(apply_layer(other, data), expected)
    layer.reset_parameters()
    assert set(layer.relation_weights().values()) == {1}


def test_forms_of_edges_and_weights_in_the_layer():
    data, layer = make_data(), RSFHeteroPropagate(**EXACT)
    x, index, weight = {"user": data["user"].x}, data[RATES].edge_index, data[RATES].edge_weight
    expected = layer(x, {RATES: index}, {RATES: weight}, num_nodes_dict={"item": 9})
    for edges, weights in [
        ({RATES: EdgeIndex(index, sparse_size=(7, 9))}, {RATES: weight}),
        ({RATES: scipy.sparse.csr_array((weight.numpy(), index.numpy()), (7, 9))}, None),
        ({RATES: torch.sparse_coo_tensor(index.flip(0), weight, (9, 7))}, None),
    ]:
        torch.testing.assert_close(layer({**x, "item": None}, edges, weights), expected)
    both = {RATES: index, RATED: index.flip(0)}
    torch.testing.assert_close(layer(x, both, {RATES: weight})["user"], expected["user"])
    each = layer(x, both, {RATES: torch.full_like(weight, 3)})
    torch.testing.assert_close(layer(x, both, {RATES: 3}), each)


@pytest.mark.parametrize("directed", [False, True])
def test_a_cached_layer_builds_its_graph_once(monkeypatch, directed):
    data, options = make_data(featured=["item"]), {"alpha": 0.2, "directed": directed, "seed": 0}
    layer = RSFHeteroPropagate(cached=True, **options)
    expected = apply_layer(RSFHeteroPropagate(**options), data)
    assert torch.equal(apply_layer(layer, data), expected)
    with monkeypatch.context() as patch:
        patch.delattr("tg_rsf._torch.slot.from_edges")
        assert torch.equal(apply_layer(layer, data), expected)
    data[RATES].edge_weight *= 3
    assert torch.equal(apply_layer(layer, data), apply_layer(RSFHeteroPropagate(**options), data))


def test_dropout_acts_in_training_only():
    data, layer = make_data(), RSFHeteroPropagate(dropout=0.5, **EXACT)
    expected = apply_layer(RSFHeteroPropagate(**EXACT), data)
    assert not torch.allclose(apply_layer(layer, data), expected, atol=1e-2)
    assert_close(apply_layer(layer.eval(), data), expected)


def test_the_layer_runs_inside_a_compiled_model():
    data, layer = make_data(featured=["user"]), RSFHeteroPropagate(directed=False, seed=0)

    def model(x):
        return layer({"user": 2 * x}, {RATES: edge_index})["item"].relu_()

    x, edge_index = data["user"].x.requires_grad_(), data[RATES].edge_index
    outs = [run(x) for run in (model, torch.compile(model, backend="eager"))]
    torch.testing.assert_close(*((out, torch.autograd.grad(out.sum(), x)) for out in outs))


def test_to_hetero_with_bases_is_refused():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = tg_rsf.nn.RSFPropagate(directed=True)

        def forward(self, x, edge_index):
            return self.layer(x, edge_index)

    with pytest.raises(TypeError, match="RSFHeteroPropagate"):
        to_hetero_with_bases(Model(), make_data().metadata(), num_bases=2)


def changed(kind, **attributes):
    data = make_data()
    data[kind].update(attributes)
    return data


def smoothing(data, **options):
    return lambda: RSFPropagate(**{"edge_type": "all", "directed": False, **options})(data)


def labelling(data):
    return lambda: RSFLabelPropagation(edge_type="all", directed=False)(data)


def layering(*arguments, **options):
    return lambda: RSFHeteroPropagate(directed=False, **options)(*arguments)


DATA = make_data()
X, EDGES = DATA.x_dict, DATA.edge_index_dict
SPILLED = changed(HAS, edge_index=torch.tensor([[5], [0]]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (smoothing(changed("tag", x=torch.ones(4, 2))), r"unequal widths.*\[4, 2\] on 'tag'"),
        (smoothing(changed("tag", z=torch.ones(9)), attr="z"), r"9 rows on 'tag', which has 4"),
        (smoothing(changed("item", x=X["item"] / 0)), r"at \[7, 0\].*'item' from 7"),
        (smoothing(SPILLED), r"'item' nodes of \('item', 'has', 'tag'\).*id 5"),
        (smoothing(changed(HAS, edge_index=-EDGES[HAS])), r"'has'.*negative id"),
        (smoothing(changed(HAS, edge_weight=torch.ones(2))), r"'has'.*'edge_weight' has 2"),
        (smoothing(changed(HAS, edge_weight=-1.0)), r"'has'.*'edge_weight' holds -1"),
        (smoothing(DATA, directed=None), r"'has', 'tag'\) is stored one way.*directed=False"),
        (smoothing(DATA, directed=None, edge_type=[RATES, SHOWN]), "not symmetric.*'item' from 7"),
        (smoothing(DATA.edge_type_subgraph([RATES]), edge_type=None), "edge_type='all'"),
        (smoothing(DATA, edge_type=["likes"]), r"'edge_type' holds 'likes'.*Choose from"),
        (smoothing(DATA, edge_type=[]), "'edge_type' is empty"),
        (smoothing(DATA, edge_type=3), "'edge_type' is 3"),
        (smoothing(DATA, edge_type=[3]), "'edge_type' holds 3"),
        (smoothing(DATA, edge_type={"has": -1}), r"edge_type\['has'\]' is -1"),
        (smoothing(DATA, edge_type={"has": 1, HAS: 2}), "two weights"),
        (smoothing(DATA, edge_type={"has": Parameter(torch.ones(()))}), "learns nothing"),
        (smoothing(T.ToUndirected()(DATA), edge_type={RATES: 1, RATED: 2}), "unequal weights"),
        (smoothing(DATA, attr="pos"), "'attr' names the attribute 'pos'"),
        (smoothing(DATA, edge_weight="w"), "'edge_weight' names the attribute 'w'"),
        (smoothing(HeteroData()), "Add the edges first"),
        (labelling(changed("user", train_mask=torch.ones(3) > 0)), "'user'.*'mask' has 3 entries"),
        (labelling(changed("tag", y=torch.eye(4)[:, :2], train_mask=[2])), "unequal widths"),
        (layering(X["user"], EDGES), "'x_dict' is a Tensor"),
        (layering({"shop": X["user"]}, EDGES), "Pass features for at least one"),
        (layering(X, {"rates": EDGES[RATES]}), "'edge_index_dict' has the key 'rates'"),
        (layering(X, EDGES, {"rates": 2.0}), "'edge_weight_dict' has weights for 'rates'"),
        (layering(X, EDGES, learn_weights=True), r"edge_type=data\.edge_types"),
        (layering(X, EDGES, edge_type=[HAS], learn_weights=True, cached=True), "cached=False"),
        (layering({"user": X["user"]}, EDGES, dropout=0.1), "features for every node type"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


EXAMPLE = Path(__file__).parents[2] / "examples" / "relation_weights.py"


@pytest.mark.parametrize(
    ("edge_type", "exact"),
    [
        (["author", "venue"], 92.5),
        ("all", 71.3),
        ({"author": 1, "venue": 1, "term": 0.1}, 92.3),
    ],
)
def test_dblp_reaches_the_exact_accuracy(data_folder, edge_type, exact):
    data = runpy.run_path(str(EXAMPLE))["read_dblp"](data_folder / "dblp.npz")
    transform = RSFLabelPropagation(mask="train_index", edge_type=edge_type, directed=False, seed=0)
    authors = transform(data)["author"]
    right = (authors.y_soft.argmax(1) == authors.y)[authors.test_index]
    assert 100 * right.double().mean() == pytest.approx(exact, abs=0.301)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_example_learns_to_discount_the_terms(real, request, monkeypatch, capsys):
    folder = [str(request.getfixturevalue("data_folder"))] if real else []
    monkeypatch.setattr(sys, "argv", [EXAMPLE.name, *folder])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    start, end = (float(line.split("accuracy ")[1].split("%")[0]) for line in lines[-2:])
    assert end > start + 10
    assert end > (91 if real else 80)

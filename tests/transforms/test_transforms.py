"""The transforms, on each kind of PyG data."""

import copy
import inspect
import pickle
from functools import partial

import pytest
import torch
from reference import dense_smooth, gaussian, random_graph
from torch_geometric import transforms as T
from torch_geometric.data import Batch, Data, HeteroData, InMemoryDataset
from torch_geometric.data.dataset import _repr
from torch_geometric.utils import coalesce

import tg_rsf
from tg_rsf.loader import RSFLoader
from tg_rsf.transforms import (
    Diffuse,
    RSFFeaturePropagation,
    RSFLabelPropagation,
    RSFPositionalEncoding,
    RSFPropagate,
    SparseGDC,
)


def make_data(size=20, seed=0):
    edge_index, weight = coalesce(*random_graph(size, 2 * size, seed))
    return Data(
        x=gaussian(size, 3, seed=seed),
        y=torch.arange(size) % 3,
        train_mask=torch.arange(size) < 5,
        edge_index=edge_index,
        edge_weight=weight,
    )


def make_hetero(data):
    hetero = HeteroData()
    hetero["paper"].update(data.to_dict() | {"edge_index": None, "edge_weight": None})
    hetero["author"].x = torch.ones(4, 2)
    hetero["paper", "cites", "paper"].update(
        {"edge_index": data.edge_index, "edge_weight": data.edge_weight}
    )
    hetero["author", "wrote", "paper"].edge_index = torch.tensor([[0, 1], [2, 3]])
    return hetero


DATA = make_data()
SMOOTHED = tg_rsf.smooth(DATA.x, DATA.edge_index, DATA.edge_weight, alpha=0.2, seed=0)
SCORES = tg_rsf.nn.RSFLabelPropagation(leave_one_out=True, seed=0)(
    DATA.y, DATA.edge_index, DATA.train_mask, DATA.edge_weight
)
BOTH = [RSFPropagate(alpha=0.2, seed=0), RSFLabelPropagation(seed=0)]


@pytest.mark.parametrize("first", [[], [T.ToSparseTensor()]], ids=["edge_index", "adj_t"])
def test_compose_leaves_the_callers_data_alone(first):
    data = make_data()
    out = T.Compose(first + BOTH)(data)
    assert torch.equal(out.x, SMOOTHED)
    assert torch.equal(out.y_soft, SCORES)
    torch.testing.assert_close(data.to_dict(), DATA.to_dict(), rtol=0, atol=0)


def test_named_attributes():
    data = Data(pos=DATA.x, edge_index=DATA.edge_index, edge_attr=DATA.edge_weight[:, None])
    options = {"alpha": 0.2, "seed": 0, "attr": "pos", "out": "level"}
    out = RSFPropagate(edge_weight="edge_attr", **options)(data)
    assert torch.equal(out.level, SMOOTHED)
    assert out.pos is data.pos
    unweighted = RSFPropagate(alpha=0.2, seed=0, edge_weight=None)(DATA).x
    assert torch.equal(RSFPropagate(**options)(data).level, unweighted)


@pytest.mark.parametrize("edge_type", [None, "cites", ("paper", "cites", "paper")])
def test_hetero_data(edge_type):
    data = make_hetero(DATA)
    out = RSFPropagate(alpha=0.2, seed=0, edge_type=edge_type)(data)
    out = RSFLabelPropagation(seed=0, edge_type=edge_type)(out)
    assert torch.equal(out["paper"].x, SMOOTHED)
    assert torch.equal(out["paper"].y_soft, SCORES)
    assert torch.equal(data["paper"].x, DATA.x)
    assert "y_soft" not in data["paper"]


@pytest.mark.parametrize("hetero", [False, True])
def test_a_batch_splits_into_its_smoothed_graphs(hetero):
    graphs = [make_data(size, size) for size in (7, 12, 9)]
    graphs = [make_hetero(data) for data in graphs] if hetero else graphs
    batch, transform = Batch.from_data_list(graphs), RSFPropagate(out="level", tol=1e-10)
    for part, data in zip(transform(batch).to_data_list(), graphs, strict=True):
        found, expected = (d["paper"] if hetero else d for d in (part, transform(data)))
        torch.testing.assert_close(found.level, expected.level)
    assert "level" not in batch.to_data_list()[0]


def test_several_values_share_one_prepared_graph(monkeypatch):
    builds, build = [], tg_rsf._torch.slot.build_graph
    monkeypatch.setattr(tg_rsf._torch.slot, "build_graph", lambda *a: builds.append(a) or build(*a))
    out = RSFPropagate(alpha=[0.5, 0.2], seed=0)(DATA)
    assert len(builds) == 1
    assert out.x is DATA.x
    assert torch.equal(out.x2, SMOOTHED)
    assert torch.equal(out.x1, RSFPropagate(alpha=0.5, seed=0)(DATA).x)


@pytest.mark.parametrize("per_entry", [False, True])
def test_missing_features_by_mask_by_name_or_by_nan(per_entry):
    missing = gaussian(20, 3 if per_entry else 1, seed=1) > -0.3
    expected = tg_rsf.interpolate(
        DATA.x, ~missing, DATA.edge_index, DATA.edge_weight, fill_value=0, seed=0
    )
    data, holed = make_data(), make_data()
    data.gaps, holed.x = missing.squeeze(1), DATA.x.masked_fill(missing, torch.nan)
    for mask, given in (data.gaps, data), ("gaps", data), (None, holed), ([], holed):
        transform = RSFFeaturePropagation(mask, fill_value=0, seed=0)
        assert torch.equal(transform(given).x, expected)
        assert torch.equal(transform(make_hetero(given))["paper"].x, expected)
        assert torch.equal(T.Compose([T.ToSparseTensor(), transform])(given).x, expected)
    assert torch.equal(data.x, DATA.x)
    assert torch.equal(holed.x.isnan(), missing.expand(20, 3))


@pytest.mark.parametrize("normalization", ["rw", "sym"])
def test_what_no_known_value_reaches_gets_the_mean_of_its_graph(normalization):
    nan, pair = torch.nan, torch.tensor([[0, 1], [1, 0]])
    warm = Data(x=torch.tensor([[280, nan], [300, nan], [nan, nan]]), edge_index=pair)
    cold = Data(x=torch.tensor([[nan, 5], [-4, nan], [nan, nan]]), edge_index=pair)
    expected = torch.tensor([[280.0, 0], [300, 0], [290, 0], [-4, 5], [-4, 5], [-4, 5]])
    transform = RSFFeaturePropagation(normalization=normalization)
    torch.testing.assert_close(transform(Batch.from_data_list([warm, cold])).x, expected)
    torch.testing.assert_close(torch.cat([transform(warm).x, transform(cold).x]), expected)


@pytest.mark.parametrize(
    "make", [lambda **o: RSFPropagate(q=[1, 2], **o), lambda **o: Diffuse(hops=[1, 2], **o)]
)
def test_a_list_of_strengths_spares_the_users_own_attributes(make):
    data, hetero = make_data(), make_hetero(DATA)
    data.x2 = hetero["paper"].x2 = own = torch.ones(20)
    for transform, given in (make(), data), (make(edge_type=["cites"]), hetero):
        with pytest.raises(ValueError, match=r"already has 'x2'.*out='z'.*out='x'"):
            transform(given)
    assert make(out="z")(data).x2 is own
    assert make(out="x")(data).x2.shape == (20, 3)


REWIRE = SparseGDC(sparsification_kwargs={"method": "topk", "k": 4, "dim": 0})


@pytest.mark.parametrize(
    "make",
    [
        partial(RSFPropagate, alpha=0.2, seed=0),
        partial(RSFLabelPropagation, seed=0),
        partial(RSFFeaturePropagation, [1, 2, 3], seed=0),
        partial(Diffuse, hops=2),
        RSFPositionalEncoding,
        lambda **o: lambda data: RSFLoader(data, alpha=0.2, seed=0, **o)([0, 1]),
    ],
    ids=["propagate", "labels", "features", "diffuse", "encoding", "loader"],
)
def test_what_follows_sparse_gdc_reads_its_weights_and_directions(make):
    data = make_data()
    del data.edge_weight
    rewired = REWIRE(data)
    expected = make(edge_weight="edge_attr", directed=True)(rewired)
    torch.testing.assert_close(make()(rewired).to_dict(), expected.to_dict())


def test_the_mark_of_sparse_gdc_survives_batches_datasets_and_sparse_tensors():
    graphs = [make_data(size, size) for size in (7, 12)]
    rewired = [REWIRE(data) for data in graphs]
    expected = [dense_smooth(d.x, d.edge_index, d.edge_attr, True, alpha=0.2) for d in rewired]
    transform = RSFPropagate(alpha=0.2, tol=1e-10)
    dataset = InMemoryDataset()
    dataset.data, dataset.slices = dataset.collate(rewired)
    for parts in (
        [Batch.from_data_list(rewired)],
        REWIRE(Batch.from_data_list(graphs)).to_data_list(),
        dataset,
        map(T.ToSparseTensor(), rewired),
    ):
        torch.testing.assert_close(torch.cat([transform(d).x for d in parts]), torch.cat(expected))
    first = rewired[0]
    both_ways = RSFPropagate(alpha=0.2, tol=1e-10, directed=False)(first).x
    torch.testing.assert_close(
        both_ways, dense_smooth(first.x, first.edge_index, first.edge_attr, alpha=0.2)
    )


def test_symmetric_feature_propagation_is_pygs_limit():
    missing = gaussian(20, 3, seed=1) > -0.3
    missing[:, 2] = True
    expected = T.FeaturePropagation(missing, 500)(DATA).x
    expected[:, 2] = 7
    found = RSFFeaturePropagation(missing, normalization="sym", fill_value=7, tol=1e-9)(DATA).x
    torch.testing.assert_close(found, expected)
    assert torch.equal(found[~missing], DATA.x[~missing])


OTHER_VALUES = {
    "leave_one_out": False,
    "keep_labels": True,
    "balance": True,
    "q": torch.ones(2000),
    "alpha": 0.3,
    "mu": 1.0,
    "sigma": 0.0,
    "num_classes": 5,
    "add_self_loops": False,
    "attr": "pos",
    "mask": None,
    "missing_mask": "gaps",
    "normalization": "sym",
    "fill_value": float("nan"),
    "out": "z",
    "edge_weight": None,
    "edge_type": ("a", "b", "a"),
    "num_forests": 3,
    "steps": 0,
    "estimator": "root",
    "tol": 0.1,
    "directed": False,
    "seed": 0,
}


@pytest.mark.parametrize("kind", [RSFPropagate, RSFLabelPropagation, RSFFeaturePropagation])
def test_pygs_fingerprint_sees_every_option_that_changes_the_result(kind):
    names = set(inspect.signature(kind).parameters) - {"progress"}
    transforms = [kind(), *(kind(**{name: OTHER_VALUES[name]}) for name in names)]
    assert len({_repr(transform) for transform in transforms}) == len(transforms)
    assert _repr(kind(progress=False)) == _repr(kind())
    for transform in transforms:
        assert _repr(pickle.loads(pickle.dumps(transform))) == _repr(copy.deepcopy(transform))


def test_the_fingerprint_sees_one_entry_of_a_long_tensor():
    masks = torch.eye(2000, dtype=torch.bool)[999:1001]
    assert _repr(RSFFeaturePropagation(masks[0])) != _repr(RSFFeaturePropagation(masks[1]))
    q = torch.ones(2000)
    assert _repr(RSFPropagate(q=q)) != _repr(RSFPropagate(q=q.index_fill(0, torch.tensor(999), 2)))


@pytest.mark.parametrize(
    ("transform", "data", "message"),
    [
        (RSFPropagate(attr="pos"), DATA, r"'attr' names the attribute 'pos'.*Name one of"),
        (RSFPropagate(edge_weight="w"), DATA, r"'edge_weight' names the attribute 'w'"),
        (RSFLabelPropagation(mask="val_mask"), DATA, r"'mask' names the attribute 'val_mask'"),
        (RSFFeaturePropagation("gaps"), DATA, r"'missing_mask' names the attribute 'gaps'"),
        (RSFFeaturePropagation(DATA.x.T > 0), DATA, r"'missing_mask' has shape \[3, 20\]"),
        (RSFPropagate(), Data(x=DATA.x), r"neither 'edge_index' nor 'adj_t'"),
        (RSFPropagate(edge_type="cites"), DATA, r"'edge_type' is cites, but 'data' has no types"),
        (RSFPropagate(edge_type="wrote"), make_hetero(DATA), r"'edge_type' is 'wrote'.*'cites'"),
    ],
)
def test_errors(transform, data, message):
    with pytest.raises(ValueError, match=message):
        transform(data)

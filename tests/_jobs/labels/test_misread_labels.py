"""Labels that could leak, or be read otherwise than meant, through each entry point."""

import pickle

import pandas as pd
import pytest
import torch
from reference import random_graph
from torch_geometric.data import Data, HeteroData

from tg_rsf import classify, label_propagation, transforms
from tg_rsf.nn import RSFLabelPropagation

N = 600
EDGES = random_graph(N, 1500)[0]
Y = torch.randint(3, (N,), generator=torch.Generator().manual_seed(0))
MASK = torch.arange(N) % 2 == 0


def as_data(y=Y):
    return Data(y=y, edge_index=EDGES, train_mask=MASK, num_nodes=N)


def as_hetero_data(y=Y):
    data = HeteroData()
    data["paper"].update({"y": y, "train_mask": MASK, "num_nodes": N})
    data["author"].num_nodes = N
    data["paper", "by", "author"].edge_index = EDGES
    return data


def scores_of(data):
    return data["paper"].y_soft if isinstance(data, HeteroData) else data.y_soft


@pytest.mark.parametrize(
    ("build", "options"), [(as_data, {}), (as_hetero_data, {"directed": False, "edge_type": "all"})]
)
def test_the_transforms_features_do_not_predict_random_labels(build, options):
    def accuracy(**more):
        scores = scores_of(transforms.RSFLabelPropagation(**options, **more)(build()))
        return (scores.argmax(dim=1) == Y)[MASK].float().mean()

    assert accuracy() < 0.45
    assert accuracy(leave_one_out=False) > 0.9


def test_the_transforms_default_shows_in_its_repr_and_spares_kept_labels():
    assert repr(transforms.RSFLabelPropagation(alpha=0.5)) != repr(
        transforms.RSFLabelPropagation(alpha=0.5, leave_one_out=False)
    )
    kept = transforms.RSFLabelPropagation(keep_labels=True)
    assert "leave_one_out" not in repr(kept)
    assert torch.equal(kept(as_data()).y_soft.argmax(dim=1)[MASK], Y[MASK])


def test_the_transforms_default_is_not_refused_for_a_tol(monkeypatch):
    limits = {"within tol": 0, "affordable": 0}
    monkeypatch.setattr("tg_rsf._jobs.labels.leave_one_out._MOST_SOLVED_ENTRIES", limits)
    with pytest.raises(ValueError, match="'tol' is given"):
        transforms.RSFLabelPropagation(tol=1e-4, leave_one_out=True)(as_data())
    transform = pickle.loads(pickle.dumps(transforms.RSFLabelPropagation(tol=1e-4, seed=0)))
    scores = transform(as_data()).y_soft
    assert torch.equal(scores[~MASK], label_propagation(Y, EDGES, MASK, tol=1e-4)[~MASK])
    changed = Y.index_put((torch.tensor([8]),), (Y[8] + 1) % 3)
    assert scores[8].any()
    assert torch.equal(transform(as_data(changed)).y_soft[8], scores[8])


def test_with_every_label_and_no_mask_nothing_is_left_to_predict():
    for y in Y, torch.eye(3)[Y]:
        with pytest.raises(ValueError, match=r"'mask' is not given.*nothing left"):
            classify(y, EDGES)


@pytest.mark.parametrize("name", ["predict", "predict_proba", "uncertain", "select_alpha", None])
def test_labels_of_either_sign_are_not_one_class(name):
    function = getattr(RSFLabelPropagation(), name) if name else classify
    with pytest.raises(ValueError, match=r"class 1 only.*-1 means that a node has no label"):
        function(2 * (Y % 2) - 1, EDGES, MASK)


def test_one_class_may_be_stated_and_has_scores():
    y = 2 * (Y % 2) - 1
    assert RSFLabelPropagation(num_classes=2).predict(y, EDGES, MASK).max() == 1
    assert classify(y, EDGES, MASK, num_classes=2).classes.max() == 1
    assert label_propagation(y, EDGES, MASK).any(dim=0).tolist() == [False, True]


@pytest.mark.parametrize("function", [classify, label_propagation, RSFLabelPropagation().predict])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.DataFrame({"id": range(N), "target": Y.numpy()}), "column 0 .* as ids do"),
        (20_000 + 180 * torch.arange(N), "amounts or ids, not classes"),
        (torch.linspace(0.5, 9, N), "Classes are whole numbers"),
    ],
    ids=["a table", "incomes", "fractions"],
)
def test_what_cannot_be_classes_is_refused(function, y, message):
    with pytest.raises(ValueError, match=message):
        function(y, EDGES, MASK)


def test_a_mini_batch_may_lack_most_classes():
    y = torch.full((N,), -1).index_put((torch.arange(3),), torch.tensor([5, 171, 348]))
    assert label_propagation(y, EDGES).shape == (N, 349)


@pytest.mark.parametrize(
    "options", [{}, {"balance": True}, {"leave_one_out": True, "balance": True}], ids=str
)
def test_a_class_outside_the_mask_appends_zeros(options):
    y = Y.index_put((torch.tensor([1]),), torch.tensor(4))
    layer = RSFLabelPropagation(seed=0, **options)
    for function in layer, layer.predict_proba:
        expected = torch.nn.functional.pad(function(Y, EDGES, MASK), (0, 2))
        assert torch.equal(function(y, EDGES, MASK), expected)


def test_classify_has_as_many_columns():
    y = Y.index_put((torch.tensor([1]),), torch.tensor(4))
    found, expected = (classify(labels, EDGES, MASK, seed=0) for labels in (y, Y))
    assert found.proba.shape == label_propagation(y, EDGES, MASK).shape
    assert torch.equal(found.proba, torch.nn.functional.pad(expected.proba, (0, 2)))
    assert torch.equal(found.classes, expected.classes)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("options", [{}, {"keep_labels": True}, {"alpha": 0}], ids=str)
def test_scores_are_never_in_half_precision(options, dtype):
    rows = torch.eye(3)[Y]
    transform = transforms.RSFLabelPropagation(seed=0, **options)
    for function in (
        lambda y: label_propagation(y, EDGES, MASK, seed=0, **options),
        lambda y: transform(as_data(y)).y_soft,
    ):
        torch.testing.assert_close(function(rows.to(dtype)), function(rows), rtol=0, atol=0)

"""`classify` and `label_propagation`, against dense algebra and against the layer."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense_operator, dense_weights, path_edges, random_graph
from sklearn import metrics
from torch_geometric.nn import LabelPropagation
from torch_geometric.utils import to_undirected

import tg_rsf
from tg_rsf import classify
from tg_rsf.nn import RSFLabelPropagation

N = 90
NODES = torch.arange(N)
Y = (NODES >= 45).long() + (NODES >= 75)
_CHANCES = torch.rand(N, N, generator=torch.Generator().manual_seed(0))
_LINKS = (torch.where(Y[:, None] == Y, 0.06, 0.015) > _CHANCES).triu(1).nonzero().T
# The path joins all nodes, so that no two have scores that tie.
EDGES = to_undirected(torch.cat([_LINKS, path_edges(N)], dim=1))
MASK, VAL = NODES % 4 == 0, NODES % 4 == 1
ONE_HOT = torch.eye(3).double()[Y]


def dense_scores(seeds, alpha, sigma, balance):
    matrix = dense_weights(EDGES, None, N)
    operator = dense_operator(matrix, alpha=1 - alpha, add_self_loops=False, exponent=1 - sigma)
    return operator @ (seeds / seeds.sum(dim=0) if balance else seeds)


def assert_same(found, expected):
    assert (found.options, repr(found)) == (expected.options, repr(expected))
    for name in ("classes", "proba", "scores"):
        assert torch.equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize(
    "options",
    [{}, {"mu": 1.0, "sigma": 0, "balance": True}, {"keep_labels": True}, {"leave_one_out": True}],
    ids=str,
)
def test_the_function_is_the_layer(options):
    found = tg_rsf.label_propagation(Y, EDGES, MASK, seed=3, **options)
    assert torch.equal(found, RSFLabelPropagation(seed=3, **options)(Y, EDGES, MASK))


def test_the_function_is_the_limit_of_pygs_and_has_gradients():
    theirs = LabelPropagation(300, 0.9)(ONE_HOT, EDGES, MASK, post_step=lambda scores: scores)
    y = ONE_HOT.clone().requires_grad_()
    found = tg_rsf.label_propagation(y, EDGES, MASK, tol=1e-9)
    torch.testing.assert_close(found, theirs)
    expected = dense_scores(torch.ones(N, 3).double(), 0.9, 0.5, False) * MASK[:, None]
    torch.testing.assert_close(torch.autograd.grad(found.sum(), y)[0], expected)


def own_metric(truth, proba):
    return float(proba[range(len(truth)), truth].mean())


METRICS = {
    "accuracy": lambda truth, proba: metrics.accuracy_score(truth, proba.argmax(1)),
    "balanced_accuracy": lambda truth, p: metrics.balanced_accuracy_score(truth, p.argmax(1)),
    "roc_auc": lambda truth, proba: metrics.roc_auc_score(truth, proba, multi_class="ovr"),
    "neg_log_loss": lambda truth, proba: -metrics.log_loss(truth, proba),
    own_metric: own_metric,
}


@pytest.mark.parametrize("scoring", METRICS)
def test_the_scores_on_a_val_mask_are_scikit_learns(scoring):
    result = classify(ONE_HOT, EDGES, MASK, val_mask=VAL, scoring=scoring, tol=1e-10)
    assert (result.evidence, result.num_scored, len(result.candidates)) == ("val_mask", 23, 20)
    for candidate, score in zip(result.candidates, result.scores, strict=True):
        rows = dense_scores(ONE_HOT * MASK[:, None], **candidate)[VAL]
        assert score == pytest.approx(METRICS[scoring](Y[VAL], rows / rows.sum(1, keepdim=True)))


def test_with_few_labels_a_class_each_is_left_out_alone():
    ids = torch.tensor([0, 8, 16, 24, 48, 56, 64, 80, 88])
    result = classify(ONE_HOT, EDGES, ids, scoring="neg_log_loss", tol=1e-10)
    assert (result.evidence, result.num_scored) == ("leave-one-out", 9)
    for candidate, score in zip(result.candidates, result.scores, strict=True):
        logs = []
        for node in ids:
            others = torch.isin(NODES, ids) & (node != NODES)
            row = dense_scores(ONE_HOT * others[:, None], **candidate)[node]
            logs.append(math.log(row[Y[node]] / row.sum()))
        assert score == pytest.approx(np.mean(logs))


def test_no_label_predicts_itself():
    y, edge_index = torch.randint(2, (600,)), random_graph(600, 1500)[0]
    # With labels of pure noise, a score is binomial. A leak would lift it to nearly 1.
    result = classify(y, edge_index, torch.arange(600))
    assert max(result.score, result.scores.max()) < 0.5 + 4 * math.sqrt(0.25 / 600)


def test_the_prior_decides_ties_and_evidence_overrules_it():
    alone = classify(Y, EDGES, [0, 50, 80])
    tied = classify(Y, EDGES, MASK, scoring=lambda truth, proba: 0.5)
    for result in alone, tied:
        assert result.options.items() >= {"alpha": 0.99, "sigma": 0, "balance": True}.items()
    assert (alone.evidence, alone.candidates, alone.num_scored) == ("prior", [], 0)
    assert "alpha=0.99, sigma=0.0, balance=True" in repr(alone)
    assert "too few labels to tell" in repr(alone)

    sharpest = classify(Y, EDGES, MASK, scoring=lambda truth, proba: 100 * proba.amax(1).mean())
    best = sharpest.candidates[sharpest.scores.argmax()]
    assert best["alpha"] == 0.5
    assert sharpest.options.items() >= best.items()
    assert "from 23 labels (leave-one-out)" in repr(sharpest)


@pytest.mark.parametrize("val_mask", [None, VAL])
@pytest.mark.parametrize(
    ("y", "junk"), [(Y, 1), (Y, 10**12), (Y, -7), (Y.float(), 0.5), (ONE_HOT, -math.inf)]
)
def test_labels_outside_the_masks_never_reach_it(y, junk, val_mask):
    changed = y.clone()
    changed[~MASK if val_mask is None else ~(MASK | VAL)] = junk
    options = {"val_mask": val_mask, "scoring": "neg_log_loss", "seed": 0}
    assert_same(classify(changed, EDGES, MASK, **options), classify(y, EDGES, MASK, **options))


def test_validation_labels_are_not_propagated():
    result = classify(Y, EDGES, MASK, val_mask=VAL)
    layer = RSFLabelPropagation(**result.options)
    assert torch.equal(layer.predict(Y.where(MASK, -1), EDGES), result.classes)
    assert (result.classes != Y)[VAL].any()


@pytest.mark.parametrize(
    ("y", "mask"),
    [
        (Y[MASK], MASK),
        (Y[MASK].flip(0).tolist(), NODES[MASK].flip(0)),
        (Y.where(MASK, -1)[:, None], None),
        (Y.float().where(MASK, torch.nan)[:, None].numpy(), None),
        (ONE_HOT.bool(), MASK.numpy()),
        (pd.Categorical.from_codes(Y.where(MASK, -1).numpy(), ["a", "b", "c"]), None),
    ],
)
def test_forms_of_labels(y, mask):
    found, expected = classify(y, EDGES, mask, seed=0), classify(Y, EDGES, MASK, seed=0)
    assert torch.equal(found.scores, expected.scores)
    assert torch.equal(found.proba, expected.proba)


@settings(max_examples=30)
@given(
    size=st.sampled_from([1, 2, 7, 40]),
    seed=st.integers(0, 2**32),
    directed=st.booleans(),
    is_soft=st.booleans(),
    options=st.sampled_from([{}, {"tol": 1e-3}, {"steps": 3}, {"num_classes": 3}]),
)
def test_the_options_repeat_the_result(size, seed, directed, is_soft, options):
    torch.manual_seed(seed)
    edge_index, weight = random_graph(size, size * (seed % 3), seed, directed)
    y = torch.rand(size, 3).mul(2).sub(1).relu() if is_soft else torch.randint(-1, 3, (size,))
    inputs = y, edge_index, torch.rand(size) < 0.6, weight ** (1 + 7 * (seed % 2))
    if not is_soft and len(set(y[inputs[2]].tolist()) - {-1}) == 1:
        options = options | {"num_classes": 3}
    result = classify(*inputs, directed=directed, **options)
    layer = RSFLabelPropagation(**result.options)
    assert torch.equal(layer.predict(*inputs), result.classes)
    is_reached = result.classes >= 0
    assert not is_reached.any() or result.proba.argmax(1).equal(
        result.classes.where(is_reached, result.proba.argmax(1))
    )
    assert result.scores.isfinite().all()


def test_a_long_path_a_single_class_and_no_nodes():
    y = torch.full((600,), -1)
    y[:3], y[-3:] = 0, 1
    assert classify(y, path_edges(600), directed=False).classes.tolist() == [0] * 300 + [1] * 300
    column = torch.tensor([[0.0], [-1.0], [-1.0]])
    result = classify(column, path_edges(2), num_classes=2, directed=False)
    assert result.classes.tolist() == [0, 0, -1]
    assert classify(y[:0], EDGES[:, :0]).classes.shape == (0,)


def test_a_result_is_stored_and_loaded():
    result, file = classify(Y, EDGES, MASK, val_mask=VAL, scoring=lambda *_: 1), io.BytesIO()
    torch.save(result, file)
    file.seek(0)
    assert_same(torch.load(file, weights_only=True), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"val_mask": MASK}, "'val_mask' shares 23 labelled nodes"),
        (Y, {"val_mask": NODES < 0}, "'val_mask' holds no node"),
        (Y, {"val_mask": VAL[1:]}, "'val_mask' has 89 entries"),
        (Y[MASK], {"val_mask": VAL}, "'y' has 23 rows"),
        (Y, {"scoring": "f1"}, "'scoring' is 'f1'"),
        (Y, {"num_classes": 2}, "'y' holds the class 2"),
    ],
)
def test_errors(y, options, message):
    with pytest.raises(ValueError, match=message):
        classify(y, EDGES, MASK, **options)


def test_with_one_label_a_class_it_beats_the_defaults_on_cora(real_graph):
    data, gains = real_graph("cora"), []
    graph, layer = tg_rsf.Graph(data.edge_index), RSFLabelPropagation()
    for _ in range(20):
        order = torch.randperm(data.num_nodes)
        ids = torch.stack([order[data.y[order] == value][0] for value in range(7)])
        both = classify(data.y, graph, ids).classes, layer.predict(data.y, graph, ids)
        gains.append(float((both[0] == data.y).float().mean() - (both[1] == data.y).float().mean()))
    assert np.mean(gains) > 2 * np.std(gains) / math.sqrt(len(gains))

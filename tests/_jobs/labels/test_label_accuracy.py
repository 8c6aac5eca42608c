"""The uncertain nodes of label propagation, and its choice of alpha, against dense solves."""

import pytest
import torch
from matplotlib.figure import Figure
from reference import dense_operator, dense_weights, grid_edges, path_edges, random_graph
from sklearn import metrics

import tg_rsf
from tg_rsf.nn import RSFLabelPropagation

SIZE = 400
NODES = torch.arange(SIZE)
# Three bands across a grid, with a quarter of the labels drawn at random.
DRAWS = torch.randint(12, (SIZE,), generator=torch.Generator().manual_seed(0))
Y = torch.where(DRAWS < 3, DRAWS, NODES * 3 // SIZE)
TRAIN, VALIDATION = NODES % 7 == 0, NODES % 7 > 2
GRID = tg_rsf.Graph(grid_edges(20), directed=False)


def exact_classes(matrix, alpha, sigma=0.5):
    operator = dense_operator(matrix, alpha=1 - alpha, add_self_loops=False, exponent=1 - sigma)
    return (operator @ (torch.eye(3).double()[Y] * TRAIN[:, None])).argmax(1)


@pytest.mark.parametrize(
    ("options", "directed"),
    [
        ({"steps": 2, "num_forests": 16}, False),
        ({"steps": 3, "num_forests": 16}, True),
        ({"steps": 3, "num_forests": 4}, False),
    ],
)
def test_wrong_classes_are_among_the_uncertain(options, directed):
    edge_index, weight = random_graph(SIZE, 2400 if directed else 1000, directed=directed)
    truth = exact_classes(dense_weights(edge_index, weight, SIZE, directed), 0.9)
    arguments = Y, tg_rsf.Graph(edge_index, weight, SIZE, directed), TRAIN
    layers = [RSFLabelPropagation(**options).eval() for _ in range(10)]
    classes = torch.stack([layer.predict(*arguments) for layer in layers])
    flagged = torch.stack([layer.uncertain(*arguments) for layer in layers])
    wrong = (classes != truth) & (classes >= 0)
    assert wrong.sum() >= 10
    assert flagged[wrong].float().mean() > 0.9
    assert flagged.float().mean() < 0.6


def test_under_a_tol_only_ties_are_uncertain():
    y = torch.tensor([0, -1, -1, -1, 1])
    for variant in ({}, {"keep_labels": True}, {"balance": True}):
        layer = RSFLabelPropagation(tol=0.5, directed=False, **variant)
        assert layer.uncertain(y, path_edges(5)).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("variant", ["leave_one_out", "keep_labels", "balance"])
def test_wrong_classes_of_each_variant_are_among_the_uncertain(variant):
    arguments = Y, GRID, TRAIN | VALIDATION if variant == "leave_one_out" else TRAIN
    truth = RSFLabelPropagation(tol=1e-6, **{variant: True}).predict(*arguments)
    layers = [
        RSFLabelPropagation(steps=1, num_forests=16, seed=seed, **{variant: True})
        for seed in range(4)
    ]
    wrong = torch.stack([layer.predict(*arguments) != truth for layer in layers])
    flagged = torch.stack([layer.uncertain(*arguments) for layer in layers])
    assert wrong.sum() >= 10
    assert flagged[wrong].float().mean() > 0.9
    assert flagged.float().mean() < 0.6


def test_more_work_or_less_confidence_flags_fewer():
    def count(confidence=0.99, **options):
        layer = RSFLabelPropagation(seed=0, **options)
        return layer.uncertain(Y, GRID, TRAIN, confidence=confidence).sum()

    assert count(steps=0) > count(0.8, steps=0) > count()


def test_ties_and_vanished_scores_are_uncertain_and_unreached_nodes_are_not():
    y = torch.full((301,), -1)
    y[20], y[22] = 0, 1
    layer = RSFLabelPropagation(alpha=0.1, directed=False, num_forests=32, seed=0)
    flagged = layer.uncertain(y, path_edges(300))
    assert flagged[[20, 21, 22, 23, 299, 300]].tolist() == [False, True, False, False, True, False]
    layer.num_classes = 1
    assert not layer.uncertain(y.clamp(max=0), path_edges(300)).any()
    assert layer.uncertain(y[:0], path_edges(1)).shape == (0,)


@pytest.mark.parametrize("sigma", [0.5, 1])
def test_the_curve_is_the_validation_accuracy(sigma):
    layer = RSFLabelPropagation(mu=1.0, sigma=sigma, tol=1e-6)
    found = layer.select_alpha(Y, GRID, TRAIN, val_mask=VALIDATION)
    matrix = dense_weights(grid_edges(20), None, SIZE)
    hits = [exact_classes(matrix, alpha, sigma) == Y for alpha in found.candidates.tolist()]
    truth = torch.stack(hits)[:, VALIDATION].double().mean(1)
    # At the lowest alpha some nodes are all but tied.
    torch.testing.assert_close(found.scores, truth, rtol=0, atol=0.02)
    assert found.scores[found.candidates == found.alpha] == found.scores.max() > found.scores[0]
    assert (layer.alpha, layer.mu) == (None, 1.0)


@pytest.mark.filterwarnings("ignore:The best alpha")
def test_every_form_of_labels_and_masks_gives_one_curve():
    layer, candidates = RSFLabelPropagation(seed=0), [0.9, 0.5]
    forms = [
        (Y, TRAIN, VALIDATION),
        (torch.eye(3)[Y], NODES[TRAIN], NODES[VALIDATION]),
        (torch.where(TRAIN | VALIDATION, Y, -1), TRAIN, ~TRAIN),
    ]
    curves = [
        layer.select_alpha(y, GRID, mask, val_mask=val_mask, candidates=candidates).scores.tolist()
        for y, mask, val_mask in forms
    ]
    assert curves[0] == curves[1] == curves[2]
    right = layer.predict(Y, GRID, TRAIN) == Y
    assert curves[0][1] == pytest.approx(float(right[VALIDATION].float().mean()))


def test_the_graph_is_prepared_once(monkeypatch):
    prepare, calls = tg_rsf._torch.slot.from_edges, []
    monkeypatch.setattr(
        tg_rsf._torch.slot, "from_edges", lambda *given: calls.append(1) or prepare(*given)
    )
    RSFLabelPropagation(directed=False).select_alpha(Y, grid_edges(20), TRAIN, val_mask=VALIDATION)
    assert len(calls) == 1


def test_without_validation_nodes_the_curve_is_that_of_leave_one_out():
    found = RSFLabelPropagation(seed=0).select_alpha(Y, GRID, VALIDATION)
    matrix, truth = dense_weights(grid_edges(20), None, SIZE), []
    for alpha in found.candidates.tolist():
        operator = dense_operator(matrix, alpha=1 - alpha, add_self_loops=False).fill_diagonal_(0)
        classes = (operator @ (torch.eye(3).double()[Y] * VALIDATION[:, None])).argmax(1)
        truth.append(float((classes == Y)[VALIDATION].double().mean()))
    assert found.scores.tolist() == pytest.approx(truth, abs=0.02)
    # With its own label, each node would be right at the smallest alpha.
    assert found.alpha > 0.5


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize("held_out", [False, True])
def test_each_scoring_is_scikit_learns(held_out):
    scored, val_mask = (VALIDATION, VALIDATION) if held_out else (TRAIN, None)
    layer = RSFLabelPropagation(alpha=0.8, balance=True, leave_one_out=not held_out, seed=0)
    y, proba = Y[scored], layer.predict_proba(torch.eye(3).double()[Y], GRID, TRAIN)[scored]

    def brier(y, proba):
        return -(proba - torch.eye(3)[y]).square().sum(1).mean()

    for scoring, expected in {
        "balanced_accuracy": metrics.balanced_accuracy_score(y, proba.argmax(1)),
        "roc_auc": metrics.roc_auc_score(y, proba, multi_class="ovr"),
        "neg_log_loss": -metrics.log_loss(y, proba),
        brier: float(brier(y, proba)),
    }.items():
        options = {"val_mask": val_mask, "candidates": [0.8], "scoring": scoring}
        found = layer.select_alpha(Y, GRID, TRAIN, **options)
        assert float(found.scores) == pytest.approx(expected, abs=1e-4)
        assert f"{getattr(scoring, '__name__', scoring)}=" in repr(found)


def test_a_tie_of_all_candidates_warns_once():
    layer, y = RSFLabelPropagation(directed=False), torch.tensor([0, 0, 1, 1])
    with pytest.warns(UserWarning, match="All 2 candidates for alpha tie at 1") as caught:
        layer.select_alpha(y, torch.tensor([[0, 2], [1, 3]]), candidates=[0.5, 0.9])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("lowest", [0, 0.1])
def test_the_plot_marks_the_choice(lowest):
    candidates = [lowest, 0.9, 0.999]
    found = RSFLabelPropagation(seed=0).select_alpha(Y, GRID, VALIDATION, candidates=candidates)
    ax = tg_rsf.plot.selection(found, ax=Figure().gca())
    ax.figure.draw_without_rendering()
    curve, mark = ax.lines
    assert curve.get_xydata().T.tolist() == [candidates, found.scores.tolist()]
    assert (mark.get_xdata()[0], ax.get_xlabel(), ax.get_ylabel()) == (0.9, "alpha", "accuracy")


def test_a_choice_at_the_edge_warns():
    with pytest.warns(UserWarning, match="best alpha, 0.9, is at the edge") as caught:
        RSFLabelPropagation().select_alpha(
            Y, GRID, TRAIN, val_mask=VALIDATION, candidates=[0.1, 0.9]
        )
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"val_mask": NODES < 50}, "'val_mask' shares 8 labelled nodes"),
        ({"val_mask": NODES < 0}, "'val_mask' holds no node"),
        ({"val_mask": VALIDATION[1:]}, "'val_mask' has 399 entries"),
        ({"y": Y[TRAIN]}, "'y' has 58 rows"),
        ({"candidates": [0.5, 1.0]}, "'candidates' holds 1.0"),
        ({"scoring": "f1"}, "'scoring' is 'f1'.*'roc_auc'"),
        ({"scoring": lambda *_: float("nan")}, "'scoring' returned NaN"),
        ({"scoring": "roc_auc", "val_mask": VALIDATION & (Y == 1)}, "all of one class"),
        ({"val_mask": None, "mask": NODES == 3}, "'y' has labels of the class 0 only"),
    ],
)
def test_bad_arguments_for_the_choice(bad, message):
    arguments = {"y": Y, "edge_index": GRID, "mask": TRAIN, "val_mask": VALIDATION, **bad}
    with pytest.raises(ValueError, match=message):
        RSFLabelPropagation().select_alpha(**arguments)


def test_bad_arguments_for_the_uncertain_nodes():
    with pytest.raises(ValueError, match="'confidence' is 95"):
        RSFLabelPropagation().uncertain(Y, GRID, TRAIN, confidence=95)
    with pytest.raises(ValueError, match="'num_forests' is 1"):
        RSFLabelPropagation(num_forests=1).uncertain(Y, GRID, TRAIN)
